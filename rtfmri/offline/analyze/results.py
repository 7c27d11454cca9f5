"""What the analysis of one run has found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from rtfmri.core.image import Floats, SpatialImage, unmask
from rtfmri.core.results import Alert
from rtfmri.offline.analyze.jobs import Job
from rtfmri.offline.analyze.locating import Location
from rtfmri.offline.permutation import thresholds
from rtfmri.offline.permutation.corrected import PermutationResult
from rtfmri.offline.permutation.noise import NoiseModel
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.outputs.recording.transforms import DisplacementField

_BY_CLUSTER = ("p_extent", "p_mass")
P_COLUMNS = ("p_voxel", "p_stepdown", *_BY_CLUSTER)
MNI_COLUMNS = ("mni_x", "mni_y", "mni_z")
CLUSTER_COLUMNS = ("x", "y", "z", "peak_z", "voxels", "ml", "mass", *P_COLUMNS, *MNI_COLUMNS)


@dataclass(frozen=True)
class Threshold:
    z: float | None
    """None if nothing could pass it."""
    voxels: int


@dataclass(frozen=True, eq=False)
class ContrastResult:
    """The test of one contrast."""

    test: PermutationResult
    voxels: Voxels
    smoothness_mm: Floats
    alpha: float
    mni: DisplacementField | None = None

    def image(self, values: ArrayLike, outside: float = 0) -> SpatialImage:
        image = unmask(values, self.voxels.mask_indices, self.voxels.grid)
        image[unmask(1, self.voxels.mask_indices, self.voxels.grid) == 0] = outside
        return SpatialImage(image, self.voxels.grid)

    @cached_property
    def clusters(self) -> list[dict[str, Any]]:
        """A row for each, by `CLUSTER_COLUMNS`, with the most massive first."""
        test, grid, rows = self.test, self.voxels.grid, []
        for cluster in test.clusters:
            peak_mm = grid.world(self.voxels.mask_indices[[cluster.peak]])[:, 0].tolist()
            sizes = cluster.extent, float(cluster.extent * grid.voxel_ml), cluster.mass
            p = [float(test.p[name.removeprefix("p_")][cluster.peak]) for name in P_COLUMNS]
            mni_mm = self.mni.at(peak_mm) if self.mni else [None] * 3
            cells = *peak_mm, float(test.z[cluster.peak]), *sizes, *p, *mni_mm
            rows.append(dict(zip(CLUSTER_COLUMNS, cells, strict=True)))
        return rows

    @property
    def verdict(self) -> str:
        voxels = self.thresholds["voxel"].voxels
        extent, mass = (sum(row[p] <= self.alpha for row in self.clusters) for p in _BY_CLUSTER)
        outcome = "Nothing survives correction"
        if self.thresholds["voxel"].z is None:
            outcome = "The permutations are too few to decide"
        elif voxels or extent or mass:
            outcome = (
                f"Correction leaves {voxels} voxel{'s' * (voxels != 1)}, "
                f"{extent} cluster{'s' * (extent != 1)} by extent and {mass} by mass"
            )
        return f"{outcome}. The peak z is {self.test.z.max():.1f}."

    @cached_property
    def thresholds(self) -> dict[str, Threshold]:
        z, alpha = self.test.z, self.alpha
        by_voxel, stepped = (z[self.test.p[kind] <= alpha] for kind in ("voxel", "stepdown"))
        resels = thresholds.resel_counts(self.voxels, self.smoothness_mm)
        others = {
            "bonferroni": thresholds.bonferroni(len(z), alpha),
            "random_field": thresholds.random_field(resels, alpha),
            "fdr": thresholds.false_discovery(z, alpha),
        }
        critical = self.test.critical("voxel", alpha)
        return {
            "voxel": Threshold(critical, len(by_voxel)),
            "stepdown": Threshold(critical and float(stepped.min(initial=critical)), len(stepped)),
            **{
                name: Threshold(level, 0 if level is None else int((z >= level).sum()))
                for name, level in others.items()
            },
        }


@dataclass(frozen=True, eq=False)
class AnalysisResults:
    """All that ``analyze`` has found in one run, for its files and its report."""

    job: Job
    reference: SpatialImage
    tr_s: float
    slice_timed: bool
    voxels: Voxels
    noise: NoiseModel
    contrasts: dict[str, ContrastResult]
    alerts: list[Alert]
    location: Location
