"""The permutation test of one contrast, and its corrected p-values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats, unmask
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.null_distribution import (
    KINDS,
    NullDistribution,
    ObservedScores,
    Scorer,
)
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.voxels import Voxels

_KNOTS_Z = np.arange(-2.0, 3.6, 0.5)
_PILOT_SAMPLES = 400_000
_FEWEST_PILOTS, _MOST_PILOTS = 20, 200
_PILOT_SEED = 2**63
"""No user can choose it. The map is the same for every seed."""
_FAR = 1e4


@dataclass(frozen=True)
class Cluster:
    """Voxels above the cluster-forming threshold that join face to face."""

    peak: int
    """The number of its strongest voxel."""
    extent: int
    """How many voxels it has."""
    mass: float
    """The sum of their scores' excess over the threshold."""


@dataclass(frozen=True, eq=False)
class PermutationResult:
    """The z-map of one contrast, with p-values that are corrected for the familywise error."""

    z: Floats
    p: dict[str, Floats]
    """(v,) for each of `KINDS`, and for ``stepdown``. A cluster's voxels share its p."""
    clusters: list[Cluster]
    """The most massive first."""
    null: dict[str, Floats]
    """Each permutation's largest z, extent and mass."""

    def critical(self, kind: str, alpha: float) -> float | None:
        """Return what must be exceeded for a p of `alpha`, or None if permutations are too few."""
        allowed = int(alpha * (len(self.null[kind]) + 1) + 1e-9)
        return float(np.sort(self.null[kind])[-allowed]) if allowed else None


@dataclass(frozen=True, eq=False)
class ZScale:
    """Puts a detector's scores on the scale of z.

    It is a rising line through pairs of points, which goes on beyond them with a slope of one.
    """

    scores: Floats
    z: Floats

    @classmethod
    def through(cls, scores: Floats, z: Floats) -> "ZScale":
        def extended(knots: Floats) -> Floats:
            return np.array([knots[0] - _FAR, *knots, knots[-1] + _FAR])

        return cls(extended(scores), extended(z))

    def to_z(self, scores: np.ndarray) -> Floats:
        return np.interp(scores, self.scores, self.z)

    def to_score(self, z: float) -> float:
        return float(np.interp(z, self.z, self.scores))


def permutation_test(
    problem: Problem,
    values: Array3D,
    settings: InferenceSettings,
    cpu: Backend,
    permute: Callable[[Problem, ObservedScores, int], NullDistribution],
) -> PermutationResult:
    """Test one contrast against the maxima of its permutations.

    Parameters
    ----------
    problem
        The contrast, the detector and the noise to permute.
    values
        (n, v): the data, from `rtfmri.offline.permutation.noise.NoiseModel`.
    settings
        The number of permutations, their seed, and the cluster-forming threshold.
    cpu
        Scores the data, so that the map is the same wherever `permute` does its work.
    permute
        Returns the null distribution of so many permutations.
    """
    scores, scale = _observe(problem, values, cpu)
    threshold = float(np.float32(scale.to_score(-special.ndtri(settings.cluster_p))))
    observed = ObservedScores(settings.seed, scores, threshold)
    null_distribution = permute(problem, observed, settings.permutations)
    null = dict(zip(KINDS, null_distribution.maxima.T, strict=True))

    labels, clusters = _clusters(scores, threshold, problem.voxels)
    falling = np.argsort(scores, kind="stable")[::-1]
    reached = np.empty_like(null_distribution.reached)
    reached[falling] = np.maximum.accumulate(null_distribution.reached[falling])
    p = {
        "voxel": _p(null["voxel"], scores),
        "stepdown": (1 + reached) / (1 + len(null_distribution.maxima)),
    }
    for kind in KINDS[1:]:
        sizes = np.array([getattr(cluster, kind) for cluster in clusters])
        by_label = np.array([1, *_p(null[kind], sizes)], float)  # Label 0 is of no cluster.
        p[kind] = by_label[labels]
    null["voxel"] = scale.to_z(null["voxel"])
    return PermutationResult(scale.to_z(scores), p, sorted(clusters, key=lambda c: -c.mass), null)


def _observe(problem: Problem, values: Array3D, cpu: Backend) -> tuple[Array3D, ZScale]:
    """Return the data's scores, and what turns the detector's scores into z."""
    scorer = Scorer(cpu, problem)
    if DETECTORS[problem.method].parametric:
        scale = ZScale.through(np.zeros(1), np.zeros(1))  # Its scores are z already.
    else:
        scale = _measured_scale(scorer, len(problem.mask_indices))
    return scorer.observed(values), scale


def _p(null: Floats, observed: np.ndarray) -> Floats:
    return (1 + len(null) - np.searchsorted(np.sort(null), observed)) / (1 + len(null))


def _clusters(
    scores: Array3D, threshold: float, voxels: Voxels
) -> tuple[np.ndarray, list[Cluster]]:
    """Return each voxel's label, from 1, and the clusters by label. They join face to face."""
    image = ndimage.label(unmask(scores > threshold, voxels.mask_indices, voxels.grid))[0]
    labels = image.ravel("F")[voxels.mask_indices]
    falling = np.argsort(-scores, kind="stable")
    present, firsts = np.unique(labels[falling], return_index=True)
    extents = np.bincount(labels)
    masses = np.bincount(labels, scores.astype(float) - threshold)
    clusters = []
    for label, peak in zip(present, falling[firsts], strict=True):
        if label != 0:
            clusters.append(Cluster(int(peak), int(extents[label]), float(masses[label])))
    return labels, clusters


def _measured_scale(scorer: Scorer, voxels: int) -> ZScale:
    """Match the quantiles of an adaptive detector's scores in noise to those of z.

    A search for the best fit finds some in noise too. Pilot permutations say how much.
    """
    count = int(np.clip(_PILOT_SAMPLES // voxels, _FEWEST_PILOTS, _MOST_PILOTS))
    pilot = np.concatenate([scorer.permuted(_PILOT_SEED, number) for number in range(count)])
    scores, firsts = np.unique(np.quantile(pilot, special.ndtr(_KNOTS_Z)), return_index=True)
    return ZScale.through(scores.astype(np.float64), _KNOTS_Z[firsts])
