"""What a compute back end must do, and the small records that go in and out of it.

Images and lists of voxels live on the back end's device. Callers can only pass them back, or work
on lists with `Backend.device` inside `Backend.attempt`. Matrices, filter taps and other small
arguments and results are NumPy arrays. No operation changes its inputs.

In shapes, v counts voxels, g groups of voxels that share a design, and p the design's columns.
A position in a flattened image counts as in a NIfTI file, with i fastest.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.courses import CourseKernels
from rtfmri.compute.device import Device, DeviceArray
from rtfmri.core.image import Floats

Result = TypeVar("Result")
Shape = tuple[int, int, int]


class DeviceError(Exception):
    """The GPU has failed, and whatever it held is lost."""


class NoDevice(DeviceError):
    """This computer is not set up to use a GPU at all."""


@dataclass(frozen=True)
class PhasePoints:
    """The n points at which one quadrature filter responds most strongly to the reference."""

    axis: int
    taps: NDArray[np.complex64]
    """The filter, of at most 7 taps, correlated with the image along `axis`."""
    margin: Floats
    """(3,) how many voxels inside the slab a point must lie to count."""
    indices: DeviceArray
    """(n,) positions in the flattened image."""
    voxels: DeviceArray
    """(3, n) float32 voxel indices of the same points."""
    response: DeviceArray
    """(2, n) float32 real and imaginary parts of the reference's response."""
    jacobian: DeviceArray
    """(parameters, n) float32 change of phase with each motion parameter."""


@dataclass(frozen=True)
class PhaseSums:
    """The normal equations of the phase fit, and how well the phases agree."""

    hessian: Floats
    gradient: Floats
    agreement: float
    """The weighted sum of the cosines of the phase differences."""
    weight: float
    """The sum of those weights."""


@dataclass(frozen=True)
class Basis:
    """The basis in which the GLM is solved, for each of g designs with p columns.

    It makes both Hessians diagonal: the plain one, and that of the lag-one products.
    """

    vectors: Floats
    """(g, p, p); row j is basis vector j, or zero beyond the design's rank."""
    eigenvalues: Floats
    """(g, p) lag-one autocorrelation of each basis vector's time course."""
    dof: Floats
    """(g,) volumes less the rank."""
    bound: Floats
    """(g,) the largest magnitude that the AR(1) coefficient may take."""
    count: int
    """Volumes in the sums."""
    gamma: float
    """Volumes per pair of consecutive volumes: n / (n - 1) in an unbroken run."""


@dataclass(frozen=True)
class ZTable:
    """A look-up table from a test's strength (see `VoxelSums.strengths`) to its z-score.

    It holds z as a function of s = sqrt(log(1 + |ratio|)), where ratio is `gain` times a strength.
    """

    gain: float
    first: float
    last: float
    values: NDArray[np.float32]
    """At even steps from `first` to `last`. The last step is extended."""
    two_sided: bool
    """If so, the steps are in s, and z takes the ratio's sign. If not, they are in log(s)."""


class Peak(NamedTuple):
    """The first largest value in a list of voxels, and how many values exceed a threshold."""

    position: int
    value: float
    count_above: int


class VoxelSums(Protocol):
    """The voxel-wise state of the incremental GLM.

    It is the float64 running sums of v voxels, sorted into groups that each share a design.
    """

    def accumulate(
        self,
        values: DeviceArray,
        rows: Floats,
        neighbour: tuple[DeviceArray, Floats] | None,
        sign: float,
    ) -> None:
        """Add (`sign` 1) or remove (-1) one volume: (v,) values and (g, p) design rows.

        `neighbour` is the adjacent volume in the sums, if any, for the lag-one products.
        """

    def solve(self, basis: Basis, rounds: int, unbiased: bool) -> DeviceArray:
        """Fit in `basis`, refine up to `rounds` times and return each voxel's AR(1) coefficient.

        With `unbiased`, allow for the part of the noise that the design absorbs.
        """

    def strengths(
        self, autocorrelation: DeviceArray, noise_gamma: float, contrasts: Sequence[Floats]
    ) -> list[DeviceArray]:
        """Test (g, rows, p) contrasts, written in the last basis, whose rows are orthonormal.

        The criterion is minimised with the given (v,) coefficients, and measures the noise with
        `noise_gamma` for its gamma. A strength is explained over unexplained sum of squares: rows
        times F, over the degrees of freedom. With one row, it has the sign of the effect. A voxel
        with no noise gets zero.
        """


class VoxelChanges(Protocol):
    """The running state from which v voxels become a classifier's features."""

    def step(self, values: DeviceArray, weight: float, offset: Floats, fit: Floats) -> DeviceArray:
        """Take a volume's (v,) values, and return their changes less what follows the head.

        The baseline moves towards the values by the share `weight`. Each change, times the (6,)
        `offset` of the head, is added to six running sums, and `fit` times those is subtracted.
        """


class Backend(Hashable, Protocol):
    """The operations on images and lists of voxels, as one kind of hardware carries them out.

    One back end serves one thread. Those of different devices agree to rounding.

    Attributes
    ----------
    name
        "cpu", "cuda" or "array". A recording notes it.
    device
        The array library, for arithmetic on lists of voxels inside `attempt`.
    """

    name: str
    device: Device

    def attempt(self, work: Callable[[], Result]) -> Result:
        """Do work with the device's own arithmetic, so that a GPU's failure is a `DeviceError`."""

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        """Put an array on the device. One with three axes is an image."""

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Return a copy of an array on the device."""

    def convolve(self, image: DeviceArray, taps: Sequence[Floats]) -> DeviceArray:
        """Filter along each axis with symmetric taps, given from the centre outwards.

        The image is reflected about its faces.
        """

    def shrink(self, image: DeviceArray, taps: Sequence[Floats], steps: Shape) -> DeviceArray:
        """Convolve, keep one voxel in `steps`, and scale to a root mean square of one."""

    def resample(
        self, image: DeviceArray, matrix: Floats, shape: Shape, *, sharp: bool = True
    ) -> DeviceArray:
        """Return an image whose voxel x is `image` at voxel `matrix` @ x, by cubic B-splines.

        `matrix` must turn no axis by more than about 45 degrees. Points outside take the value at
        the edge. Without `sharp` the spline is not fitted first, which is faster and blurs a bit.
        """

    def phase_sums(
        self, image: DeviceArray, filters: Sequence[PhasePoints], matrix: Floats, shape: Shape
    ) -> PhaseSums:
        """Compare the local phase of a resampled image with the reference's.

        `image` was resampled through `matrix` from an image of `shape`.
        """

    def take(
        self, image: DeviceArray, indices: DeviceArray, shares: DeviceArray | None = None
    ) -> DeviceArray:
        """Return the values at (v,) positions in the flattened image.

        With `shares`, both are (c, v), and each result is a weighted sum of c values.
        """

    def place(self, values: DeviceArray, indices: DeviceArray, shape: Shape) -> DeviceArray:
        """Return an image with `values` at the positions `indices`, and zero elsewhere."""

    def moments(self, array: DeviceArray, minus: DeviceArray | None = None) -> Floats:
        """Return the (2, slices) mean and mean square of each slice. (v,) values are one slice."""

    def combine(
        self, weight: float, values: DeviceArray, other_weight: float, others: DeviceArray
    ) -> DeviceArray:
        """Return the weighted sum of two lists of (v,) values."""

    def weigh(self, weights: DeviceArray, values: DeviceArray) -> Floats:
        """Return the product of (h, v) weights and (v,) values."""

    def z_scores(self, strengths: DeviceArray, table: ZTable) -> DeviceArray:
        """Look (v,) strengths up in a table."""

    def peak(self, values: DeviceArray, threshold: float) -> Peak:
        """Find the first largest of (v,) values, and count those above a threshold."""

    def mean_distances(self, rows: DeviceArray) -> DeviceArray:
        """Return how far each of (r, v) values lies, on average, from the others in its column."""

    def courses(self) -> CourseKernels:
        """Return the kernels for whole time courses. The first call may have to compile them."""

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> VoxelSums:
        """Return empty running sums, for groups of so many voxels and designs of `columns`."""

    def voxel_changes(self, scale: NDArray[np.float32], darkest: float) -> VoxelChanges:
        """Return the empty running state of a classifier's features.

        A change is (v,) `scale` times (value - baseline) / max(baseline, `darkest`).
        """
