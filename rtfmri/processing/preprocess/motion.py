"""Estimating head motion from local phase (Eklund 2012, sections 5.2 to 5.4).

A shift of the image changes the phase of a quadrature filter's response, whatever the brightness.
`MotionEstimator` finds the move that makes a volume's phases agree with the reference's. It works
at full resolution, and goes through coarser ones only if the head has moved far.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray, PhasePoints, PhaseSums, Shape
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Grid, SpatialImage
from rtfmri.core.limits import MIN_LONGEST_SIDE
from rtfmri.processing.preprocess.quadrature import select_points
from rtfmri.processing.preprocess.smoothing import gaussian_taps
from rtfmri.processing.preprocess.transforms import finite_move, generators

_MIN_SLICES = MIN_LONGEST_SIDE
"""A thinner slab leaves no room for a filter across it, and is corrected in its plane only."""
_COARSE_FACTORS = (4, 2)
_MIN_COARSE_VOXELS = 12
_MAX_STEPS = 30
_ROUGH_STEPS = 8
_TOLERANCE_VOXELS = 0.002
_USUAL_SHORTFALL = 0.05
"""The share of a move that one step misses. In real runs it is 0.01 to 0.05."""
_DAMPING = 1e-6
"""Keeps a step finite in a direction that the image does not determine."""
_ROUNDING_MM = 1e-4
"""Smaller steps are not taken, so that equal volumes stay equal and show the GLM no signal."""
_NEAR_AGREEMENT = 0.8
"""Above this mean cosine of the phase differences, the finest scale can finish alone."""
_LOST_AGREEMENT = 0.5
"""Below this, the head has not been found."""
_MAX_TURN_COSINE = 0.6
_MAX_STRAIN = 0.6
_BLUR_SIGMA_VOXELS = 0.6


@dataclass(frozen=True)
class MotionEstimate:
    """Where the head is in one volume.

    Attributes
    ----------
    matrix : (4, 4) array
        From the reference's world to the volume's, in millimetres.
    agreement : float
        How well it fits: the mean cosine of the phase differences, from -1 to 1.
    """

    matrix: Floats
    agreement: float

    @property
    def found(self) -> bool:
        return self.agreement >= _LOST_AGREEMENT


class Resolution:
    """Registers volumes to a reference at one level of the resolution pyramid.

    Parameters
    ----------
    factor : int
        How many times coarser than the reference it is. Short axes are shrunk less.
    backend, reference, source, affine
        As for `MotionEstimator`.
    """

    def __init__(
        self, backend: Backend, reference: SpatialImage, source: Grid, factor: int, affine: bool
    ) -> None:
        self._backend = backend
        grid = reference.grid
        thinnest = np.minimum(grid.shape, source.shape)
        axes = tuple(axis for axis in range(3) if thinnest[axis] >= _MIN_SLICES)
        wanted = np.round(factor * grid.voxel_mm.min() / grid.voxel_mm)
        steps = np.maximum(np.minimum(wanted, thinnest // _MIN_COARSE_VOXELS), 1).astype(int)
        self._steps = (int(steps[0]), int(steps[1]), int(steps[2]))
        self._blur_taps = _blur_taps(self._steps, axes)
        self._grid = _coarser(grid, self._steps)
        self._source = _coarser(source, self._steps)
        self._tolerance_mm = _TOLERANCE_VOXELS * factor**2 * grid.voxel_mm.min()
        self._zoom = self._source.voxel_mm / self._grid.voxel_mm
        self.in_plane_only = len(axes) < 3
        self._generators, self._points = _reference_points(
            backend, reference, self._steps, axes, affine
        )

    def shrink(self, image: DeviceArray) -> DeviceArray:
        """Blur a volume, bring it to this resolution and scale it to a magnitude of one."""
        return self._backend.shrink(image, self._blur_taps, self._steps)

    def fit(
        self,
        shrunk: DeviceArray,
        matrix: Floats,
        give_up_below: float = -1.0,
        steps: int = _MAX_STEPS,
    ) -> MotionEstimate:
        """Register a volume that `shrink` has returned, by Gauss-Newton steps from `matrix`.

        The search stops after so many `steps`, or once the agreement is below `give_up_below`.
        """
        agreement = -1.0
        previous_step_mm = 0.0
        for _ in range(steps):
            mapping = self._source.inverse @ matrix @ self._grid.affine
            if not self._is_plausible(matrix, mapping):
                return MotionEstimate(matrix, -1.0)
            moved = self._backend.resample(shrunk, mapping, self._grid.shape, sharp=False)
            sums = self._backend.phase_sums(moved, self._points, mapping, self._source.shape)
            if sums.weight < 1e-3:
                return MotionEstimate(matrix, -1.0)
            agreement = sums.agreement / sums.weight
            if agreement < give_up_below:
                break
            step = _gauss_newton_step(sums)
            step_mm = math.hypot(*step)
            if step_mm > _ROUNDING_MM:
                matrix = matrix @ finite_move(self._generators.transpose(1, 2, 0) @ step)
            # Steps shrink by a steady factor, so the next need not be taken to know its length.
            if previous_step_mm:
                shortfall = step_mm / previous_step_mm
            else:
                shortfall = _USUAL_SHORTFALL + 1 - agreement
            next_step_mm = step_mm * min(max(shortfall, _USUAL_SHORTFALL / 2), 1)
            if next_step_mm < self._tolerance_mm:
                break
            previous_step_mm = step_mm
        return MotionEstimate(matrix, agreement)

    def _is_plausible(self, matrix: Floats, mapping: Floats) -> bool:
        """Tell whether a head could have turned and stretched so far.

        A search that has lost the head must stop before it leaves what can be resampled.
        """
        strain = matrix[:3, :3].T @ matrix[:3, :3] - np.eye(3)
        cosines = self._zoom * mapping.diagonal()[:3]
        return bool(cosines.min() > _MAX_TURN_COSINE and np.vdot(strain, strain) < _MAX_STRAIN**2)


def _blur_taps(steps: Shape, axes: tuple[int, ...]) -> list[Floats]:
    sigmas = _BLUR_SIGMA_VOXELS * np.array(steps) * np.isin(range(3), axes)
    return gaussian_taps(sigmas, reach_sigmas=3)


def _coarser(grid: Grid, steps: Shape) -> Grid:
    """Return the grid that keeps one voxel in so many `steps` along each axis."""
    shape = tuple(math.ceil(size / step) for size, step in zip(grid.shape, steps, strict=True))
    return Grid(shape, grid.affine @ np.diag([*steps, 1]))


@lru_cache(maxsize=2 * (1 + len(_COARSE_FACTORS)))
def _reference_points(
    backend: Backend, reference: SpatialImage, steps: Shape, axes: tuple[int, ...], affine: bool
) -> tuple[Floats, list[PhasePoints]]:
    """Return the generators of motion and the points to follow.

    They are kept for the latest two references, since a run can have one beside its model's.
    """
    grid = _coarser(reference.grid, steps)
    moves = generators(reference.grid, list(axes), affine)
    # The reference goes through the same blur as the volumes, that of resampling included.
    shrunk = backend.shrink(backend.upload(reference.data), _blur_taps(steps, axes), steps)
    image = backend.download(backend.resample(shrunk, np.eye(4), grid.shape, sharp=False))
    return moves, [select_points(backend, image, grid, axis, list(axes), moves) for axis in axes]


def _gauss_newton_step(sums: PhaseSums) -> Floats:
    damping = _DAMPING * sums.hessian.max() + 1e-30
    return np.linalg.solve(sums.hessian + damping * np.eye(len(sums.gradient)), sums.gradient)


def check_size(shape: Iterable[int]) -> None:
    """Raise `UserError` if images of this shape leave no room for a filter along any axis."""
    sides = list(shape)
    if max(sides) < MIN_LONGEST_SIDE:
        raise UserError(
            f"The run or its reference is too small to realign: {' x '.join(map(str, sides))} "
            f"voxels, with no side of {MIN_LONGEST_SIDE} or more. Check that both are EPI images."
        )


class MotionEstimator:
    """Estimates the head's motion from a reference to each volume of a run.

    Parameters
    ----------
    backend : Backend
    reference : SpatialImage
    source : Grid
        That of the volumes. It must have about the reference's voxel size and axis directions.
    affine : bool
        Whether to fit twelve parameters, in place of the six of a rigid body.

    Attributes
    ----------
    in_plane_only : bool
        Whether the slab is so thin that only motion in its plane is estimated.
    """

    def __init__(
        self, backend: Backend, reference: SpatialImage, source: Grid, *, affine: bool = False
    ) -> None:
        check_size(np.minimum(reference.grid.shape, source.shape))
        self._fine = Resolution(backend, reference, source, 1, affine)
        self.in_plane_only = self._fine.in_plane_only
        # Coarse scales have too few points to pin down twelve parameters.
        self._coarse = [
            Resolution(backend, reference, source, factor, affine=False)
            for factor in _COARSE_FACTORS
        ]

    def estimate(self, image: DeviceArray, start: Floats) -> MotionEstimate:
        """Register one volume, searching from `start`, usually the previous volume's matrix."""
        shrunk = self._fine.shrink(image)
        estimate = self._fine.fit(shrunk, start, give_up_below=_NEAR_AGREEMENT)
        if estimate.agreement >= _NEAR_AGREEMENT:
            return estimate
        matrix = start
        for scale in self._coarse:
            coarse = scale.fit(scale.shrink(image), matrix)
            if coarse.found:
                matrix = coarse.matrix
        estimate = self._fine.fit(shrunk, matrix)
        if estimate.agreement >= _NEAR_AGREEMENT:
            return estimate
        from_start = self._fine.fit(shrunk, start)  # The coarse fits may have led it astray.
        return max(estimate, from_start, key=lambda fit: fit.agreement)

    def estimate_roughly(self, image: DeviceArray, starts: Sequence[Floats]) -> MotionEstimate:
        """Register one volume from the best of some `starts`, in a few steps at each resolution.

        This costs little even for another head, on which `estimate` takes every step that it may.
        """
        for scale in (*self._coarse, self._fine):
            shrunk = scale.shrink(image)
            fits = [scale.fit(shrunk, start, steps=_ROUGH_STEPS) for start in starts]
            best = max(fits, key=lambda fit: fit.agreement)
            starts = [best.matrix if best.found else starts[0]]
        return best
