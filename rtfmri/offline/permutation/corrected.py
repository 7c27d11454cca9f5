"""The permutation test of one contrast, and its corrected p-values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats, unmask
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.null_distribution import KINDS, NullDistribution, Scorer, Targets
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.offline.permutation.z_scale import UNCHANGED, ZScale, measured_scale


@dataclass(frozen=True)
class Cluster:
    peak: int
    """The number of its strongest voxel."""
    extent: int
    mass: float


@dataclass(frozen=True, eq=False)
class Corrected:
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


def permutation_test(
    problem: Problem,
    values: Array3D,
    settings: InferenceSettings,
    cpu: Backend,
    permute: Callable[[Problem, Targets, int], NullDistribution],
) -> Corrected:
    """The map itself comes from `cpu`, so it is the same wherever `permute` does its work."""
    scores, scale = _observe(problem, values, cpu)
    threshold = float(np.float32(scale.to_score(-special.ndtri(settings.cluster_p))))
    null_distribution = permute(
        problem, Targets(settings.seed, scores, threshold), settings.permutations
    )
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
        p[kind] = np.array([1, *_p(null[kind], sizes)], float)[labels]
    null["voxel"] = scale.to_z(null["voxel"])
    return Corrected(scale.to_z(scores), p, sorted(clusters, key=lambda c: -c.mass), null)


def _observe(problem: Problem, values: Array3D, cpu: Backend) -> tuple[Array3D, ZScale]:
    scorer, parametric = Scorer(cpu, problem), DETECTORS[problem.method].parametric
    scale = UNCHANGED if parametric else measured_scale(scorer, len(problem.mask_indices))
    return scorer.observed(values), scale


def _p(null: Floats, observed: np.ndarray) -> Floats:
    return (1 + len(null) - np.searchsorted(np.sort(null), observed)) / (1 + len(null))


def _clusters(
    scores: Array3D, threshold: float, voxels: Voxels
) -> tuple[np.ndarray, list[Cluster]]:
    """Return each voxel's label, from 1, and the clusters by label. They join face to face."""
    image = ndimage.label(unmask(scores > threshold, voxels.mask_indices, voxels.grid))[0]
    labels, falling = image.ravel("F")[voxels.mask_indices], np.argsort(-scores, kind="stable")
    present, firsts = np.unique(labels[falling], return_index=True)
    extents, masses = np.bincount(labels), np.bincount(labels, scores.astype(float) - threshold)
    return labels, [
        Cluster(int(peak), int(extents[label]), float(masses[label]))
        for label, peak in zip(present, falling[firsts], strict=True)
        if label
    ]
