"""The Kalman update with its z-map, beside nipy's refined Kalman filter and a refit by nilearn."""

import warnings

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import signal

from benchmarks.false_positives import EVENTS, TR_S
from benchmarks.speed.timings import Timings
from rtfmri.compute.interface import Backend, Shape
from rtfmri.core.image import Floats, Grid, Indices
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.processing.glm.design import Design
from rtfmri.processing.glm.kalman import RefinedKalman
from rtfmri.processing.glm.noise import NeighbourPooling

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    from nipy.labs.glm import kalman

SCANS, FIRST_SCAN, REFIT_EVERY = 100, 40, 20
"""Before `FIRST_SCAN` some conditions have not begun, and ours has less to do."""
_VOXELS_AT_64 = 30_000


def report(shapes: list[Shape], backend: Backend) -> None:
    print(f"\n{'GLM update and z-map':30}{'ms per scan':>24}{'ratio to':>19}{'z: r with':>18}")
    print(f"{'':30}  rtfmri    nipy nilearn      nipy  nilearn     nipy  nilearn")
    for shape in shapes:
        grid = Grid(shape, np.diag([3.0, 3, 3, 1]))
        mask_indices = _brain(shape, round(_VOXELS_AT_64 * np.prod(shape) / (64 * 64 * 32)))
        timings, maps, columns = _compare(backend, grid, mask_indices)
        ours, nipy, nilearn = map(timings.median, ("rtfmri", "nipy", "nilearn"))
        label = f"{len(mask_indices):,} voxels, {columns} columns"
        print(f"{label:30}{ours:8.1f}{nipy:8.1f}{nilearn:8.0f}", end="")
        print(f"{ours / nipy:10.3f}{ours / nilearn:9.3f}", end="")
        print(*(f"{r:9.3f}" for r in np.corrcoef(maps)[0, 1:]), sep="", flush=True)


def _brain(shape: Shape, count: int) -> Indices:
    radius = np.linalg.norm(np.indices(shape).T / shape - 0.5, axis=-1)
    return np.sort(np.argsort(radius.ravel(), kind="stable")[:count])


def _compare(backend: Backend, grid: Grid, mask_indices: Indices) -> tuple[Timings, Floats, int]:
    model = Design(Timeline(TR_S, EVENTS, length=SCANS), GlmSettings(), np.zeros(1))
    design = np.vstack([model.rows(index) for index in range(SCANS)])
    random, contrast = np.random.default_rng(0), np.eye(1, model.columns)
    noise = signal.lfilter([1], [1, -0.3], random.normal(size=(SCANS, len(mask_indices))), axis=0)
    data = 1000 + 10 * (noise + np.outer(design[:, 0], random.normal(0, 3, len(mask_indices))))
    pooling = NeighbourPooling(backend, grid, mask_indices, 0.0)
    fit = RefinedKalman(backend, [len(mask_indices)], model.columns, pooling=pooling)
    timings, maps = Timings(FIRST_SCAN), np.zeros((3, len(mask_indices)))
    # nipy takes all scans of a voxel at once. A hundredth of the voxels is as much work as a scan.
    for timings.turn, share in enumerate(np.array_split(np.arange(len(mask_indices)), SCANS)):
        scan, courses = timings.turn, data[:, share]
        values = data[scan].astype(np.float32)
        with timings.of("rtfmri"):
            fit.update(scan, backend.upload(values), design[scan : scan + 1])
            if (z := fit.z_scores(contrast)[0]) is not None:
                maps[0] = backend.download(z)
        with timings.of("nipy"):
            beta, variances, noise_power, _, _ = kalman.ar1(courses, design)
        maps[1, share] = beta[0] / np.sqrt(variances[0, 0] * noise_power.ravel())
        if scan >= FIRST_SCAN and (scan + 1) % REFIT_EVERY == 0:
            with timings.of("nilearn"):
                fitted = run_glm(data[: scan + 1], design[: scan + 1], noise_model="ar1")
                maps[2] = compute_contrast(*fitted, contrast[0]).z_score()
    return timings, maps, model.columns
