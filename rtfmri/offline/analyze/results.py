"""What the analysis of one run has found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from rtfmri.core.image import Floats, SpatialImage, unmask
from rtfmri.core.results import Alert
from rtfmri.offline.analyze.jobs import Job
from rtfmri.offline.permutation import thresholds
from rtfmri.offline.permutation.corrected import PermutationResult
from rtfmri.offline.permutation.noise import NoiseModel
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.outputs.recording.transforms import DisplacementField

P_COLUMNS = ("p_voxel", "p_stepdown", "p_extent", "p_mass")
MNI_COLUMNS = ("mni_x", "mni_y", "mni_z")
CLUSTER_COLUMNS = ("x", "y", "z", "peak_z", "voxels", "ml", "mass", *P_COLUMNS, *MNI_COLUMNS)


@dataclass(frozen=True)
class Threshold:
    """The z that one kind of correction demands, and how many voxels pass it."""

    z: float | None
    """None if nothing could pass it."""
    voxels: int


@dataclass(frozen=True, eq=False)
class ContrastResult:
    """The permutation test of one contrast, with its clusters and thresholds.

    Attributes:
        test: The (v,) z and corrected p-values, and the null distributions.
        voxels: Where the v analysed voxels lie.
        smoothness_mm: The FWHM of the smoothed noise along each axis.
        alpha: The corrected p that counts.
        mni: Gives the MNI coordinates of points, if the run is aligned.
    """

    test: PermutationResult
    voxels: Voxels
    smoothness_mm: Floats
    alpha: float
    mni: DisplacementField | None = None

    def image(self, values: ArrayLike, outside: float = 0) -> SpatialImage:
        """Put (v,) values on the run's grid, with `outside` wherever no voxel was analysed."""
        image = unmask(values, self.voxels.mask_indices, self.voxels.grid)
        image[unmask(1, self.voxels.mask_indices, self.voxels.grid) == 0] = outside
        return SpatialImage(image, self.voxels.grid)

    @cached_property
    def clusters(self) -> list[dict[str, Any]]:
        """The table of clusters, the most massive first. Keys are `CLUSTER_COLUMNS`."""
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
        """Two sentences that say what survives correction."""
        voxels = self.thresholds["voxel"].voxels
        by_extent = sum(row["p_extent"] <= self.alpha for row in self.clusters)
        by_mass = sum(row["p_mass"] <= self.alpha for row in self.clusters)
        if self.thresholds["voxel"].z is None:
            outcome = "The permutations are too few to decide"
        elif voxels or by_extent or by_mass:
            outcome = (
                f"Correction leaves {_counted(voxels, 'voxel')}, "
                f"{_counted(by_extent, 'cluster')} by extent and {by_mass} by mass"
            )
        else:
            outcome = "Nothing survives correction"
        return f"{outcome}. The peak z is {self.test.z.max():.1f}."

    @cached_property
    def thresholds(self) -> dict[str, Threshold]:
        """The permutation test's thresholds, and then the parametric ones to compare them with."""
        z, alpha = self.test.z, self.alpha
        by_voxel = z[self.test.p["voxel"] <= alpha]
        by_stepdown = z[self.test.p["stepdown"] <= alpha]
        critical_z = stepdown_z = self.test.critical("voxel", alpha)
        if critical_z:
            stepdown_z = float(by_stepdown.min(initial=critical_z))

        def parametric(level: float | None) -> Threshold:
            return Threshold(level, 0 if level is None else int((z >= level).sum()))

        resels = thresholds.resel_counts(self.voxels, self.smoothness_mm)
        return {
            "voxel": Threshold(critical_z, len(by_voxel)),
            "stepdown": Threshold(stepdown_z, len(by_stepdown)),
            "bonferroni": parametric(thresholds.bonferroni(len(z), alpha)),
            "random_field": parametric(thresholds.random_field(resels, alpha)),
            "fdr": parametric(thresholds.false_discovery(z, alpha)),
        }


class Location(NamedTuple):
    """Where a run lies in the person's anatomy and in MNI space, as far as that is known."""

    t1: SpatialImage | None = None
    """On the run's grid."""
    mni: DisplacementField | None = None
    page: str | None = None
    """The alignment's report, as HTML."""


@dataclass(frozen=True, eq=False)
class AnalysisResults:
    """All that ``analyze`` has found in one run, for its files and its report.

    Attributes:
        job: What was asked.
        reference: The volume that the run was realigned to.
        tr_s: The repetition time.
        slice_timed: Whether slice timing was corrected.
        voxels: Where the analysed voxels lie.
        noise: The noise model, which all contrasts share.
        contrasts: Those that could be estimated, by name.
        alerts: Every alert of the analysis, including those that were not shown.
        location: The run's alignment.
    """

    job: Job
    reference: SpatialImage
    tr_s: float
    slice_timed: bool
    voxels: Voxels
    noise: NoiseModel
    contrasts: dict[str, ContrastResult]
    alerts: list[Alert]
    location: Location


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
