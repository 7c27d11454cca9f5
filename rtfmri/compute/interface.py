"""What a compute back end must do.

Large arrays live on the back end's device and are opaque to callers, except that they can be
sliced and have a `shape`. Matrices, filter taps and other small arguments are NumPy arrays.
No operation changes its inputs unless it says so.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rtfmri.volume import Floats

DeviceArray = Any


@dataclass(frozen=True)
class PhasePoints:
    """The n points at which one quadrature filter responds most strongly to the reference."""

    axis: int
    taps: NDArray[np.complex64]
    """The filter, correlated with the image along `axis`."""
    margin: Floats
    """(3,) how many voxels inside the slab a point must lie to count."""
    flat: DeviceArray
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
    """For each of g designs with p columns, the basis that makes both Hessians diagonal."""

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


class VoxelSums(Protocol):
    """The float64 running sums of v voxels, sorted into groups that each share a design."""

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

    def project(self, basis: Basis) -> None:
        """Solve ordinary least squares in `basis`, ready for the calls below."""

    def autocorrelation(self, basis: Basis, rounds: int, unbiased: bool) -> DeviceArray:
        """Refine the fit up to `rounds` times and return each voxel's AR(1) coefficient.

        With `unbiased`, allow for the part of the noise that the design absorbs.
        """

    def refine(self, basis: Basis, autocorrelation: DeviceArray, noise_gamma: float) -> None:
        """Minimise the criterion with the given (v,) coefficients, ready for `effects`.

        The noise is measured by the criterion at that fit, with `noise_gamma` for its gamma.
        """

    def effects(self, contrast: Floats) -> DeviceArray:
        """Test a (g, rows, p) contrast, written in the basis, whose rows are orthonormal.

        Returns (rows, v) decorrelated effects: t statistics divided by the square root of their
        degrees of freedom. A voxel with no noise gets zero.
        """


class Backend(Protocol):
    """A device and its kernels."""

    name: str

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        """Put an array on the device."""

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Bring an array back from the device."""

    def convolve(self, image: DeviceArray, taps: Sequence[Floats]) -> DeviceArray:
        """Filter along each axis with symmetric taps, given from the centre outwards.

        The image is reflected about its faces.
        """

    def resample(
        self, image: DeviceArray, matrix: Floats, shape: tuple[int, int, int], *, sharp: bool = True
    ) -> DeviceArray:
        """Return an image whose voxel x is `image` at voxel `matrix` @ x, by cubic B-splines.

        `matrix` must turn no axis by more than about 45 degrees. Points outside take the value at
        the edge. Without `sharp` the spline is not fitted first, which is faster and blurs a bit.
        """

    def phase_sums(
        self, image: DeviceArray, points: PhasePoints, matrix: Floats, shape: tuple[int, int, int]
    ) -> PhaseSums:
        """Compare the local phase of a resampled image with the reference's.

        `image` was resampled through `matrix` from an image of `shape`.
        """

    def take(self, image: DeviceArray, flat: DeviceArray) -> DeviceArray:
        """Return the values at positions in the flattened image."""

    def place(
        self, values: DeviceArray, flat: DeviceArray, shape: tuple[int, int, int]
    ) -> DeviceArray:
        """Return an image with `values` at the positions `flat`, and zero elsewhere."""

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> VoxelSums:
        """Return empty running sums."""
