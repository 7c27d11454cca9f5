"""Two measures of how well images of different contrasts match.

Linear registration maximises `MutualInformation`. Its result is then judged by `detail_agreement`,
which took no part in the search.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from numpy import uint64
from numpy.typing import NDArray
from scipy import optimize

from rtfmri.compute.cpu.jit import kernel
from rtfmri.core.image import Array3D, Floats, Indices, Mask, SpatialImage, as_image, flat_indices
from rtfmri.processing.preprocess.transforms import finite_move
from rtfmri.processing.registration.sampling import (
    Points,
    local_mean,
    require_compiled,
    sample,
    value_and_slope,
)

_BRIGHTEST_PERCENTILE = 99.5
_REACH_MM = 25.0
_FINE_MM, _COARSE_MM = 1.5, 5.0
"""An image's detail is the difference between Gaussian filters with these sigmas."""
_FEWEST_VOXELS = 300


@kernel("void(f4[:, :, ::1], f8[:, ::1], f4[:, ::1], i8[::1], f8[:, ::1], f4[:, ::1])")
def _count(
    image: Array3D, matrix: Floats, points: Points, rows: Indices, counts: Floats, found: Array3D
) -> None:
    """Fill the joint histogram through a quadratic B-spline, which makes it smooth in the move."""
    for n in range(rows.size):
        value, found[n, 1], found[n, 2], found[n, 3] = value_and_slope(image, matrix, points, n)
        found[n, 0] = value
        row, column = uint64(rows[n]), int(value + 0.5)
        offset = value - column
        counts[row, uint64(column)] += 0.5 * (0.5 - offset) ** 2
        counts[row, uint64(column + 1)] += 0.75 - offset**2
        counts[row, uint64(column + 2)] += 0.5 * (0.5 + offset) ** 2


@kernel("void(f4[:, ::1], i8[::1], f8[:, ::1], f4[:, ::1], f8[:, ::1])")
def _slope(points: Points, rows: Indices, logs: Floats, found: Array3D, slope: Floats) -> None:
    """Add up how the information changes with each element of the matrix."""
    for n in range(rows.size):
        row, column = uint64(rows[n]), int(found[n, 0] + 0.5)
        offset = found[n, 0] - column
        gain = (
            (offset - 0.5) * logs[row, uint64(column)]
            - 2 * offset * logs[row, uint64(column + 1)]
            + (offset + 0.5) * logs[row, uint64(column + 2)]
        )
        for axis in range(3):
            pull = gain * found[n, axis + 1]
            for other in range(3):
                slope[axis, other] += pull * points[other, n]
            slope[axis, 3] += pull


class MutualInformation:
    """The mutual information of two images, as a function of the transform between them.

    A transform is a 4 x 4 matrix that takes a point of the fixed image to where it lies in the
    moving one.

    Parameters
    ----------
    fixed, moving
        The images. They may have any contrasts, but not much shading.
    region
        The voxels of `fixed` that may be compared.
    count
        How many of them are drawn, at most. The draw is always the same.
    bins
        The number of grey levels of the joint histogram, for each image.

    Attributes
    ----------
    points
        (3, n) millimetres: the voxels that were drawn.
    """

    def __init__(
        self, fixed: SpatialImage, region: Mask, moving: SpatialImage, count: int, bins: int
    ) -> None:
        require_compiled(_count, _slope)
        random = np.random.default_rng(0)
        candidates = flat_indices(region)
        drawn = np.sort(random.choice(candidates, min(count, len(candidates)), replace=False))
        self.points = np.ascontiguousarray(fixed.grid.world(drawn), np.float32)
        self._rows = _levels(sample(fixed, self.points), bins).round().astype(np.intp)
        self._image = as_image(_levels(moving.data, bins)).T
        self._to_voxels = moving.grid.inverse
        self._bins = bins
        # For each point, the moving image's value and three slopes at the latest transform.
        self._found = np.empty((len(drawn), 4), np.float32)

    def thinned(self, every: int) -> "MutualInformation":
        """Return a quicker and rougher comparison, of only some of the points."""
        other = copy(self)
        other.points = np.ascontiguousarray(self.points[:, ::every])
        other._rows = self._rows[::every].copy()
        return other

    def at(self, matrix: Floats) -> float:
        """Return the information in nats."""
        return self._measure(matrix)[0]

    def maximise(
        self, start: Floats, moves: Floats, stiffness: float = 0, steps: int = 60
    ) -> Floats:
        """Return the best matrix near `start`. See `transforms.generators` for `moves`.

        `stiffness` is the cost, in nats, of the squared strain that is added to the start's.
        """

        def cost(parameters: Floats) -> tuple[float, Floats]:
            move = np.tensordot(parameters, moves, 1)
            change = finite_move(move)
            information, logs = self._measure(start @ change)
            slope = np.zeros((4, 4))
            _slope(self.points, self._rows, logs, self._found, slope)
            changes = np.linalg.solve(np.eye(4) - move / 2, moves) @ (change + np.eye(4)) / 2
            gradient = np.tensordot(self._to_voxels @ start @ changes, slope / len(self._rows), 2)
            strain = (move + move.T)[:3, :3] / 2
            resistance = 2 * stiffness * np.tensordot(moves[:, :3, :3], strain, 2)
            return stiffness * np.vdot(strain, strain) - information, resistance - gradient

        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-7, "gtol": 1e-6}
        reach = [(-_REACH_MM, _REACH_MM)] * len(moves)
        best = optimize.minimize(
            cost, np.zeros(len(moves)), jac=True, method="L-BFGS-B", bounds=reach, options=options
        )
        return start @ finite_move(np.tensordot(best.x, moves, 1))

    def _measure(self, matrix: Floats) -> tuple[float, Floats]:
        """Return the information, and its logarithmic term for each cell of the histogram."""
        counts = np.zeros((self._bins, self._bins + 2))
        _count(self._image, self._to_voxels @ matrix, self.points, self._rows, counts, self._found)
        shares = counts / len(self._rows) + 1e-12
        logs = np.log(shares / shares.sum(axis=0) / shares.sum(axis=1, keepdims=True))
        return float(np.vdot(shares, logs)), logs


def _levels(values: Array3D, bins: int) -> NDArray[np.float32]:
    """Scale values to lie from 0 to the last bin."""
    stride = (values.size // 100_000) | 1  # An odd one does not fall into step with the rows.
    some = values.ravel("K")[::stride]
    positive = some[some > 0]
    top = np.percentile(positive, _BRIGHTEST_PERCENTILE) if len(positive) else 1
    return np.clip(values * np.float32((bins - 1) / top), 0, bins - 1)


def detail_agreement(image: SpatialImage, maps: Sequence[Array3D], where: Mask) -> float:
    """Return the multiple correlation of an image's fine detail with that of maps on its grid.

    Any two brains have outlines that register well, so `where` should leave the outline out.
    """
    if np.count_nonzero(where) < _FEWEST_VOXELS:
        return 0.0
    weights = as_image(where)

    def blurred(data: Array3D, sigma_mm: float) -> Array3D:
        return local_mean(SpatialImage(data, image.grid), weights, sigma_mm)[where]

    fine = blurred(image.data, _FINE_MM)
    coarse = blurred(image.data, _COARSE_MM)
    detail = (fine - coarse) / (np.abs(fine) + np.abs(coarse) + 1e-20)  # Free of shading.
    map_details = [blurred(each, _FINE_MM) - blurred(each, _COARSE_MM) for each in maps]
    design = np.array(map_details, float).T
    fitted = design @ np.linalg.lstsq(design, detail, rcond=1e-3)[0]
    return float(np.linalg.norm(fitted) / (np.linalg.norm(detail) + 1e-20))
