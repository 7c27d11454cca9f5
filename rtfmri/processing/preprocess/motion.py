"""Phase-based motion estimation (Eklund 2012, sections 5.2 to 5.4)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray, PhasePoints, PhaseSums, Shape
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Grid, SpatialImage
from rtfmri.processing.preprocess.quadrature import select_points
from rtfmri.processing.preprocess.smoothing import gaussian_taps
from rtfmri.processing.preprocess.transforms import finite_move, generators

_MIN_SLICES = 5
"""A thinner slab leaves no room for a filter across it, and is corrected in its plane only."""
_COARSE_FACTORS, _MIN_COARSE_SIZE = (4, 2), 12
_MAX_STEPS = 30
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
_MAX_TURN_COSINE, _MAX_STRAIN = 0.6, 0.6
_BLUR_SIGMA_VOXELS = 0.6


@dataclass(frozen=True)
class Estimate:
    """A transform from the reference's world to a volume's, and how well it fits, from -1 to 1."""

    matrix: Floats
    agreement: float

    @property
    def found(self) -> bool:
        return self.agreement >= _LOST_AGREEMENT


class Resolution:
    """The fit at one resolution."""

    def __init__(
        self, backend: Backend, reference: SpatialImage, source: Grid, factor: int, affine: bool
    ) -> None:
        self._backend = backend
        grid = reference.grid
        thinnest = np.minimum(grid.shape, source.shape)
        axes = tuple(axis for axis in range(3) if thinnest[axis] >= _MIN_SLICES)
        wanted = np.round(factor * grid.voxel_mm.min() / grid.voxel_mm)
        steps = np.maximum(np.minimum(wanted, thinnest // _MIN_COARSE_SIZE), 1).astype(int)
        self._steps = (int(steps[0]), int(steps[1]), int(steps[2]))
        self._blur = _blur(self._steps, axes)
        self._grid, self._source = _coarser(grid, self._steps), _coarser(source, self._steps)
        self._tolerance_mm = _TOLERANCE_VOXELS * factor**2 * grid.voxel_mm.min()
        self._zoom = self._source.voxel_mm / self._grid.voxel_mm
        self.in_plane_only = len(axes) < 3
        self._moves, self._points = _landmarks(backend, reference, self._steps, axes, affine)

    def shrink(self, image: DeviceArray) -> DeviceArray:
        """Blur a volume, bring it to this resolution and scale it to a magnitude of one."""
        return self._backend.shrink(image, self._blur, self._steps)

    def fit(self, shrunk: DeviceArray, matrix: Floats, give_up_below: float = -1.0) -> Estimate:
        """Take Gauss-Newton steps from `matrix`, unless the agreement is below a limit."""
        agreement, earlier_mm = -1.0, 0.0
        for _ in range(_MAX_STEPS):
            mapping = self._source.inverse @ matrix @ self._grid.affine
            if not self._is_plausible(matrix, mapping):
                return Estimate(matrix, -1.0)
            moved = self._backend.resample(shrunk, mapping, self._grid.shape, sharp=False)
            sums = self._backend.phase_sums(moved, self._points, mapping, self._source.shape)
            if sums.weight < 1e-3:
                return Estimate(matrix, -1.0)
            agreement = sums.agreement / sums.weight
            if agreement < give_up_below:
                break
            step = _solve(sums)
            if (step_mm := math.hypot(*step)) > _ROUNDING_MM:
                matrix = matrix @ finite_move(self._moves.transpose(1, 2, 0) @ step)
            # Steps shrink by a steady factor, so the next need not be taken to know its length.
            shortfall = step_mm / earlier_mm if earlier_mm else _USUAL_SHORTFALL + 1 - agreement
            if step_mm * min(max(shortfall, _USUAL_SHORTFALL / 2), 1) < self._tolerance_mm:
                break
            earlier_mm = step_mm
        return Estimate(matrix, agreement)

    def _is_plausible(self, matrix: Floats, mapping: Floats) -> bool:
        """A search that has lost the head must stop before it leaves what can be resampled."""
        strain = matrix[:3, :3].T @ matrix[:3, :3] - np.eye(3)
        cosines = self._zoom * mapping.diagonal()[:3]
        return bool(cosines.min() > _MAX_TURN_COSINE and np.vdot(strain, strain) < _MAX_STRAIN**2)


def _blur(steps: Shape, axes: tuple[int, ...]) -> list[Floats]:
    sigmas = _BLUR_SIGMA_VOXELS * np.array(steps) * np.isin(range(3), axes)
    return gaussian_taps(sigmas, reach_sigmas=3)


def _coarser(grid: Grid, steps: Shape) -> Grid:
    return Grid(tuple(-(-np.array(grid.shape) // steps)), grid.affine @ np.diag([*steps, 1]))


@lru_cache(maxsize=1 + len(_COARSE_FACTORS))
def _landmarks(
    backend: Backend, reference: SpatialImage, steps: Shape, axes: tuple[int, ...], affine: bool
) -> tuple[Floats, list[PhasePoints]]:
    """Return the generators of motion and the points to follow, kept for the latest reference."""
    grid, moves = _coarser(reference.grid, steps), generators(reference.grid, list(axes), affine)
    # The reference goes through the same blur as the volumes, that of resampling included.
    shrunk = backend.shrink(backend.upload(reference.data), _blur(steps, axes), steps)
    image = backend.download(backend.resample(shrunk, np.eye(4), grid.shape, sharp=False))
    return moves, [select_points(backend, image, grid, axis, list(axes), moves) for axis in axes]


def _solve(sums: PhaseSums) -> Floats:
    damping = _DAMPING * sums.hessian.max() + 1e-30
    return np.linalg.solve(sums.hessian + damping * np.eye(len(sums.gradient)), sums.gradient)


class MotionEstimator:
    """Finds where a reference lies in volumes on the grid `source`.

    Both grids must have about the same voxel size and axes that point about the same way.
    """

    def __init__(
        self, backend: Backend, reference: SpatialImage, source: Grid, *, affine: bool = False
    ) -> None:
        if (shared := np.minimum(reference.grid.shape, source.shape)).max() < _MIN_SLICES:
            raise UserError(
                f"The run or its reference is too small to realign: {' x '.join(map(str, shared))} "
                f"voxels, with no side of {_MIN_SLICES} or more. Check that both are EPI images."
            )
        self._fine = Resolution(backend, reference, source, 1, affine)
        self.in_plane_only = self._fine.in_plane_only
        # Coarse scales have too few points to pin down twelve parameters.
        self._coarse = [
            Resolution(backend, reference, source, factor, False) for factor in _COARSE_FACTORS
        ]

    def estimate(self, image: DeviceArray, start: Floats) -> Estimate:
        """Register one volume, searching from `start`, usually the previous volume's matrix."""
        shrunk = self._fine.shrink(image)
        estimate = self._fine.fit(shrunk, start, give_up_below=_NEAR_AGREEMENT)
        if estimate.agreement >= _NEAR_AGREEMENT:
            return estimate
        matrix = start
        for scale in self._coarse:
            coarse = scale.fit(scale.shrink(image), matrix)
            matrix = coarse.matrix if coarse.found else matrix
        estimate = self._fine.fit(shrunk, matrix)
        if estimate.agreement >= _NEAR_AGREEMENT:
            return estimate
        return max(estimate, self._fine.fit(shrunk, start), key=lambda fit: fit.agreement)
