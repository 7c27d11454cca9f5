"""Runs of noise with a known truth, and the shortest way from them to a test."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats, Grid, flat_indices
from rtfmri.core.timeline import Event, Timeline
from rtfmri.inputs.study.schema.general import GlmSettings, InferenceSettings
from rtfmri.offline.permutation.corrected import PermutationResult, permutation_test
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.null_distribution import (
    NullDistribution,
    ObservedScores,
    Permuter,
    Scorer,
)
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.setup import Scan, noise_of, set_up_problem
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.processing.glm.design import Design

TR_S = 2.0
DESIGNS = {
    "B1": ((10, 10), (10, 10)),
    "B2": ((15, 15), (15, 15)),
    "B3": ((20, 20), (20, 20)),
    "B4": ((30, 30), (30, 30)),
    "E1": ((2, 2), (6, 6)),
    "E2": ((4, 4), (8, 8)),
    "E3": ((1, 4), (3, 6)),
    "E4": ((3, 6), (4, 8)),
}
"""The ranges of activity and of rest in seconds, from table 7.2 of Eklund (2012)."""


def events_of(name: str, random: np.random.Generator, length_s: float = 1000) -> list[Event]:
    (active, rest), events, now_s = DESIGNS[name], [], 0.0
    while (now_s := now_s + random.uniform(*rest)) < length_s:
        events.append(Event(now_s, random.uniform(*active), "task"))
        now_s += events[-1].duration_s
    return events


def design_of(events: Sequence[Event], volumes: int, method: str, tr_s: float = TR_S) -> Floats:
    settings = GlmSettings(derivative=DETECTORS[method].allows_delay)
    design = Design(Timeline(tr_s, events, length=volumes), settings, np.array([tr_s / 2]))
    return np.vstack([design.rows(index) for index in range(volumes)])


def ellipsoid(shape: Sequence[int], count: int, voxel_mm: Sequence[float] = (3.5,) * 3) -> Voxels:
    """Return the `count` voxels that are nearest to the middle, in shares of each side."""
    places = (np.indices(shape).T - (np.array(shape) - 1) / 2) / shape
    nearest = np.argsort(np.linalg.norm(places, axis=-1).ravel(), kind="stable")[:count]
    return Voxels(Grid(tuple(shape), np.diag([*voxel_mm, 1])), np.sort(nearest))


def whole(shape: Sequence[int], voxel_mm: float = 3.0) -> Voxels:
    grid = Grid(tuple(shape), np.diag([voxel_mm] * 3 + [1]))
    return Voxels(grid, flat_indices(np.ones(shape, bool)))


def noise(voxels: Voxels, volumes: int, random: np.random.Generator) -> Array3D:
    """Return (n, v) white noise, drift, and smooth AR(2) noise whose memory varies with the place.

    The sum is no autoregressive process, as real noise is not. Its variance is about one.
    """
    shape = voxels.grid.shape[::-1]

    def field(sigma: float, *more: int) -> Floats:
        values = random.standard_normal((*more, *shape), np.float32)
        values = ndimage.gaussian_filter(values, sigma, mode="wrap", axes=(-3, -2, -1))
        return (values / values.std()).reshape(*more, -1)[..., voxels.mask_indices]

    first, second = 0.35 + 0.3 * np.tanh(field(2.5)), 0.05 + 0.1 * np.tanh(field(2.5))
    slow = field(0.6, volumes + 30)
    for t in range(2, len(slow)):
        slow[t] += first * slow[t - 1] + second * slow[t - 2]
    values = slow[30:] * 0.6 * np.exp(0.25 * field(2)) + 0.65 * field(0, volumes)
    return (values + np.linspace(-1, 1, volumes)[:, None] * field(2)).astype(np.float32)


def add_burst(values: Array3D, random: np.random.Generator, share: float, size: float) -> Array3D:
    """Return the run with far stronger noise in one stretch of volumes."""
    length = round(share * len(values))
    first, spoiled = random.integers(len(values) - length + 1), values.copy()
    spoiled[first : first + length] += random.normal(0, size, (length, values.shape[1]))
    return spoiled


def posed(
    cpu: Backend, scan: Scan, method: str, fwhm_mm: float, order: int = 4
) -> tuple[Problem, Array3D]:
    """Return the problem of the design's only condition, and the values to score."""
    modelled = noise_of(scan, InferenceSettings(ar_order=order), fwhm_mm, cpu)
    problem = set_up_problem(scan, modelled, np.ones((1, 1)), method, fwhm_mm)
    assert problem is not None
    return problem, modelled.values


def scores(cpu: Backend, scan: Scan, method: str, fwhm_mm: float) -> Array3D:
    problem, values = posed(cpu, scan, method, fwhm_mm)
    return Scorer(cpu, problem).observed(values)


def tested(
    cpu: Backend, scan: Scan, settings: InferenceSettings, fwhm_mm: float
) -> PermutationResult:
    def permute(problem: Problem, targets: ObservedScores, count: int) -> NullDistribution:
        return Permuter(cpu, problem, targets)(range(count))

    problem, values = posed(cpu, scan, settings.method, fwhm_mm, settings.ar_order)
    return permutation_test(problem, values, settings, cpu, permute)
