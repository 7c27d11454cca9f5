"""The refined Kalman filter (Roche et al. 2004): a GLM with AR(1) noise, one volume at a time.

This is the information form: it keeps sums, not an inverse, and so needs no starting value and can
also forget a volume. docs/methods.md has the formulas.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtfmri.compute.interface import Backend, Basis, DeviceArray
from rtfmri.core.image import Floats
from rtfmri.processing.glm.noise import z_table

Pooling = Callable[[DeviceArray, float], DeviceArray]
"""Takes AR(1) estimates and their sampling variance, and returns the coefficients to use."""

_EMPTY_COLUMN = 1e-12
"""A column with a smaller sum of squares has not begun."""
_COLLINEAR = 1e-9
"""A smaller eigenvalue of the scaled design belongs to a direction that cannot be estimated."""
_MIN_DOF = 3
_MAX_AUTOCORRELATION = 0.95
_POOLED_ITERATIONS = 4
_PAPER_ITERATIONS = 200
_NORMAL_DOF = 10**6
"""With so many degrees of freedom, Student's t is the normal distribution that the paper uses."""


@dataclass(frozen=True)
class _WindowedVolume:
    """A volume that is in the sums, kept so that it can be paired with the next, or removed."""

    index: int
    values: DeviceArray
    rows: Floats


@dataclass(frozen=True)
class _Solution:
    """The fit to the volumes so far, for g groups of voxels and p columns."""

    basis: Basis
    null_space: Floats | None
    """(g, p, p) projection of a scaled contrast onto what the design cannot yet tell apart."""
    scale: Floats
    """(g, p) factors that give the design's columns unit length."""
    autocorrelation: DeviceArray
    """(voxels,) AR(1) coefficients."""

    def is_estimable(self, contrast: Floats) -> bool:
        """Tell whether every group's design can estimate a (rows, p) contrast yet."""
        if self.null_space is None:
            return True
        scaled = contrast * self.scale[:, None]
        lost = np.linalg.norm(scaled @ self.null_space, axis=2)
        return bool((lost <= 1e-4 * np.linalg.norm(scaled, axis=2)).all())

    def in_basis(self, contrast: Floats) -> Floats:
        """Return a (rows, p) contrast in each group's basis, as (g, rows, p) orthonormal rows.

        These test the same hypothesis, and keep float32 well conditioned.
        """
        rows = contrast @ self.basis.vectors.mT
        if len(contrast) == 1:
            return rows / np.sqrt(rows @ rows.mT)
        return np.asarray(np.linalg.qr(rows.mT)[0].mT, np.float64)


class RefinedKalman:
    """Fits a GLM with AR(1) noise to many voxels, one volume at a time.

    Call `update` with each volume, and then `z_scores`. The voxels are sorted into groups, each
    with a design of its own, so that slices can be modelled at the times they were acquired.

    Parameters
    ----------
    backend : Backend
        Where the voxels' sums are kept.
    group_sizes : sequence of int
        The number of voxels in each group, in the order of their values.
    columns : int
        The width of the designs, which must contain a constant.
    pooling : callable or None
        If given, AR(1) coefficients are corrected for bias and passed through it, and tests use
        Student's t. With None, this is the paper's estimator.
    window : int, optional
        Fit only the volumes within so many of the newest. By default, all of them.
    """

    def __init__(
        self,
        backend: Backend,
        group_sizes: Sequence[int],
        columns: int,
        *,
        pooling: Pooling | None,
        window: int | None = None,
    ) -> None:
        self._backend = backend
        self._pooling = pooling
        self._window = window
        self._sums = backend.voxel_sums(group_sizes, columns)
        self._hessians = np.zeros((2, len(group_sizes), columns, columns))
        """For each group, the sums of the design's products at lag zero and at lag one."""
        self._count = 0
        self._lag_pairs = 0
        self._recent: deque[_WindowedVolume] = deque(maxlen=None if window else 1)
        self._offset: DeviceArray = None

    def update(self, index: int, values: DeviceArray, rows: Floats) -> None:
        """Take volume `index`: (voxels,) float32 values and (groups, columns) design rows.

        Indices must rise. Across a gap, no lag-one product is formed.
        """
        if self._offset is None:
            self._offset = values  # The constant absorbs it, and the sums keep more digits.
        centred = self._backend.combine(1, values, -1, self._offset)
        sample = _WindowedVolume(index, centred, np.ascontiguousarray(rows))
        previous = self._recent[-1] if self._recent else None
        self._accumulate(sample, previous, sign=1)
        self._recent.append(sample)
        while self._window and self._recent[0].index <= index - self._window:
            oldest = self._recent.popleft()
            self._accumulate(oldest, self._recent[0], sign=-1)
        if self._window:
            # Subtraction would leave rounding errors in a column that has become empty again.
            inside = np.stack([sample.rows for sample in self._recent], axis=1)
            self._hessians[0] = inside.mT @ inside
        self.__dict__.pop("_solution", None)  # Clears the cached property.

    def autocorrelation(self) -> Floats | None:
        """Return each voxel's AR(1) coefficient, or None while there are too few volumes."""
        if self._solution is None:
            return None
        return self._backend.download(self._solution.autocorrelation).astype(np.float64)

    def z_scores(self, *contrasts: Floats) -> list[DeviceArray | None]:
        """Return the (voxels,) z-scores of each (rows, columns) contrast.

        A contrast of one row is tested by t, and one of several independent rows by F. It gives
        None while it cannot be estimated.
        """
        found: list[DeviceArray | None] = [None] * len(contrasts)
        solution = self._solution
        if solution is None:
            return found
        basis = solution.basis
        if self._pooling:
            noise_gamma = 1.0
            dof = int(basis.dof.min())
            gain = 1.0
        else:
            noise_gamma = basis.gamma
            dof = _NORMAL_DOF
            gain = basis.count / _NORMAL_DOF
        estimable = [n for n, contrast in enumerate(contrasts) if solution.is_estimable(contrast)]
        if not estimable:
            return found
        rows = [solution.in_basis(contrasts[n]) for n in estimable]
        strengths = self._sums.strengths(solution.autocorrelation, noise_gamma, rows)
        for n, strength in zip(estimable, strengths, strict=True):
            found[n] = self._backend.z_scores(strength, z_table(len(contrasts[n]), dof, gain))
        return found

    def _accumulate(
        self, sample: _WindowedVolume, other: _WindowedVolume | None, sign: int
    ) -> None:
        """Add (`sign` 1) or remove (-1) a volume, and its product with `other` if they adjoin."""
        neighbour = None
        self._count += sign
        self._hessians[0] += sign * sample.rows[:, :, None] * sample.rows[:, None]
        if other is not None and abs(other.index - sample.index) == 1:
            neighbour = (other.values, other.rows)
            self._lag_pairs += sign
            product = sample.rows[:, :, None] * other.rows[:, None]
            self._hessians[1] += sign * (product + product.mT) / 2
        self._sums.accumulate(sample.values, sample.rows, neighbour, sign)

    @cached_property
    def _solution(self) -> _Solution | None:
        """The fit, or None while there are too few volumes.

        It is solved when first needed after an update, and shared by all contrasts.
        """
        # Find the directions that each design can estimate, whatever its columns' units.
        plain, lagged = self._hessians
        squares = np.diagonal(plain, axis1=1, axis2=2)
        begun = squares > _EMPTY_COLUMN
        scale = 1 / np.sqrt(np.where(begun, squares, 1))
        unit = scale * begun
        powers, directions = np.linalg.eigh(plain * unit[:, :, None] * unit[:, None])
        kept = powers > _COLLINEAR
        dof = (self._count - kept.sum(axis=1)).astype(np.float64)
        if dof.min() < _MIN_DOF or self._lag_pairs < _MIN_DOF:
            return None

        # Find the basis in which both Hessians are diagonal.
        lengths = kept / np.sqrt(np.where(kept, powers, 1))
        whiten = unit[:, :, None] * directions * lengths[:, None]
        # True eigenvalues lie within +-1. A 2 sorts each dropped direction behind them.
        dropped_last = 2.0 * ~kept[:, None] * np.eye(kept.shape[1])
        eigenvalues, rotation = np.linalg.eigh(whiten.mT @ lagged @ whiten + dropped_last)
        eigenvalues[eigenvalues > 1.5] = 0
        gamma = self._count / self._lag_pairs
        # With gamma above one, the criterion is negative for very smooth time courses. The default
        # measures noise with a gamma of one, so only the design's own time courses limit a.
        smoothest = np.abs(eigenvalues).max(axis=1)
        if not self._pooling:
            smoothest[:] = np.cos(np.pi / (self._count + 1))
        basis = Basis(
            vectors=np.ascontiguousarray((whiten @ rotation).mT),
            eigenvalues=eigenvalues,
            dof=dof,
            bound=_autocorrelation_bound(gamma * smoothest),
            count=self._count,
            gamma=gamma,
        )

        # Estimate each voxel's AR(1) coefficient in that basis.
        if self._pooling:
            unpooled = self._sums.solve(basis, _POOLED_ITERATIONS, True)
            mean = float(self._backend.moments(unpooled)[0, 0])
            estimates = self._pooling(unpooled, _sampling_variance(basis, mean))
        else:
            estimates = self._sums.solve(basis, _PAPER_ITERATIONS, False)
        null_space = None if kept.all() else (directions * ~kept[:, None]) @ directions.mT
        return _Solution(basis, null_space, scale, estimates)


def _sampling_variance(basis: Basis, a: float) -> float:
    """Return the variance of an AR(1) estimate near `a`, as the inverse of its Fisher information.

    Each basis vector takes away the information at one frequency, whose cosine is its eigenvalue.
    That is the long-run limit. In simulations of short runs the variance is up to (n / dof)**2
    times larger, and the larger figure is the safe one.
    """
    used = np.arange(basis.eigenvalues.shape[1]) < (basis.count - basis.dof)[:, None]
    scores = used * 2 * (basis.eigenvalues - a) / (1 + a * a - 2 * a * basis.eigenvalues)
    lost = (scores**2).sum(axis=1) + scores.sum(axis=1) ** 2 / basis.dof
    information = max(basis.count / (1 - a * a) - lost.mean() / 2, 1.0)
    return float((basis.count / basis.dof.min()) ** 2 / information)


def _autocorrelation_bound(largest: Floats) -> Floats:
    """Return the largest |a| at which the Hessian keeps half of the exact likelihood's curvature.

    Its smallest eigenvalue, 1 + a**2 - 2 * a * `largest`, reaches zero before a = 1 wherever
    `largest` exceeds one. The bound is where it equals (1 - a)**2 / 2.
    """
    half_sum = np.maximum(2 * largest - 1, 1)
    return np.minimum(half_sum - np.sqrt(half_sum**2 - 1), _MAX_AUTOCORRELATION)
