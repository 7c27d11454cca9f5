"""The voxel-wise part of the refined Kalman filter. docs/methods.md derives the formulas.

Arrays have a row for each column of the design, and a column for each voxel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtfmri.compute.device import Device
from rtfmri.compute.interface import Basis, DeviceArray
from rtfmri.core.image import Floats

_SETTLED = 1e-6
"""The iteration ends once no AR(1) coefficient changes by more."""
_LOOK_EVERY = 5
"""Rounds between looks at that change, each of which waits for the device."""


@dataclass(frozen=True)
class ScaledOlsFit:
    """Each voxel's ordinary least-squares fit, from which its AR(1) fit is refined.

    It is in float32 and in the `Basis`, scaled to a residual sum of squares of 1.
    """

    betas: DeviceArray
    slopes: DeviceArray
    """The residuals' lag-one products with each basis vector."""
    products: DeviceArray
    """(v,) the residuals' lag-one products with themselves."""
    eigenvalues: DeviceArray
    bound: DeviceArray
    gamma: float

    def refined(self, a: DeviceArray) -> tuple[DeviceArray, ...]:
        """Return the change in the betas that minimises the criterion, and its inverse Hessian.

        `a` is the (v,) AR(1) coefficients. Two more results follow: the new residuals' sums of
        squares and of lag-one products.
        """
        inverse = 1 / (1 + a * a - 2 * self.gamma * a * self.eigenvalues)
        change = -2 * self.gamma * a * self.slopes * inverse
        squares = 1 + (change * change).sum(axis=0)
        lagged = (change * (self.eigenvalues * change - 2 * self.slopes)).sum(axis=0)
        return change, inverse, squares, self.products + lagged


class ArrayVoxelSums:
    """The incremental GLM's running sums, in array code: a `rtfmri.compute.interface.VoxelSums`."""

    def __init__(self, device: Device, group_sizes: Sequence[int], columns: int) -> None:
        self._device = device
        edges = np.cumsum([0, *group_sizes]).tolist()
        self._groups = [slice(*pair) for pair in pairwise(edges)]
        self._group_of = device.put(np.repeat(np.arange(len(group_sizes)), group_sizes))
        # X'y with y'y below it, and the same for lag-one products.
        self._plain = device.xp.zeros((columns + 1, edges[-1]), np.float64)
        self._lagged = device.xp.zeros((columns + 1, edges[-1]), np.float64)

    def accumulate(
        self,
        values: DeviceArray,
        rows: Floats,
        neighbour: tuple[DeviceArray, Floats] | None,
        sign: float,
    ) -> None:
        now = values.astype(np.float64)
        design = self._by_voxel(rows)
        self._plain[:-1] += design * (sign * now)
        self._plain[-1] += sign * now * now
        if neighbour is not None:
            other = neighbour[0].astype(np.float64)
            other_design = self._by_voxel(neighbour[1])
            self._lagged[:-1] += other_design * (sign / 2 * now) + design * (sign / 2 * other)
            self._lagged[-1] += sign * now * other

    def solve(self, basis: Basis, rounds: int, unbiased: bool) -> DeviceArray:
        self._fit = self._project(basis)
        shares = 1 / basis.dof if unbiased else np.zeros_like(basis.dof)
        share = self._by_voxel(shares.astype(np.float32))
        rank = self._by_voxel((basis.count - basis.dof).astype(np.int32))
        return self._autocorrelation(share, rank, rounds)

    def strengths(
        self, autocorrelation: DeviceArray, noise_gamma: float, contrasts: Sequence[Floats]
    ) -> list[DeviceArray]:
        xp = self._device.xp
        fit = self._fit
        a = xp.clip(autocorrelation, -fit.bound, fit.bound)
        change, inverse, squares, products = fit.refined(a)
        noise = (1 + a * a) * squares - 2 * noise_gamma * a * products
        betas = fit.betas + change
        return [self._explained(contrast, betas, inverse) / noise for contrast in contrasts]

    def _explained(self, contrast: Floats, betas: DeviceArray, inverse: DeviceArray) -> DeviceArray:
        """Return the sum of squares that a contrast explains, with its sign if it has one row."""
        groups, rows, columns = contrast.shape
        pairs = (contrast[:, :, None] * contrast[:, None]).reshape(groups, -1, columns)
        effects = self._product(contrast.astype(np.float32), betas)
        covariance = self._product(pairs.astype(np.float32), inverse).reshape(rows, rows, -1)
        if rows == 1:
            return effects[0] * self._device.xp.abs(effects[0]) / covariance[0, 0]
        explained = 0.0
        for _ in range(rows):  # Gaussian elimination, in all voxels at once.
            explained = explained + effects[0] * effects[0] / covariance[0, 0]
            factors = covariance[1:, 0] / covariance[0, 0]
            effects = effects[1:] - factors * effects[0]
            covariance = covariance[1:, 1:] - factors[:, None] * covariance[0, 1:]
        return explained

    def _project(self, basis: Basis) -> ScaledOlsFit:
        """Fit in the basis. The sums cancel to many digits here. What is left fits float32."""
        xp = self._device.xp
        eigenvalues = self._by_voxel(basis.eigenvalues)
        betas = self._product(basis.vectors, self._plain[:-1])
        lagged = self._product(basis.vectors, self._lagged[:-1])
        slopes = lagged - eigenvalues * betas
        squares = self._plain[-1] - (betas * betas).sum(axis=0)
        products = self._lagged[-1] - (betas * (lagged + slopes)).sum(axis=0)
        # A voxel with no noise, to rounding, has nothing to be tested against.
        noisy = squares > 1e-13 * self._plain[-1] + 1e-60
        scale = xp.where(noisy, 1 / xp.sqrt(xp.where(noisy, squares, 1.0)), 0.0)
        parts = betas * scale, slopes * scale, products * scale * scale, eigenvalues
        betas, slopes, products, eigenvalues = (part.astype(np.float32) for part in parts)
        bound = self._by_voxel(basis.bound.astype(np.float32))
        return ScaledOlsFit(betas, slopes, products, eigenvalues, bound, basis.gamma)

    def _autocorrelation(self, share: DeviceArray, rank: DeviceArray, rounds: int) -> DeviceArray:
        """Iterate towards each voxel's AR(1) coefficient.

        `share` is one over the degrees of freedom, or zero to leave the bias in.
        """
        xp = self._device.xp
        fit = self._fit
        used = xp.arange(fit.betas.shape[0])[:, None] < rank
        # A ratio of two unbiased sums still falls short, here by about a / dof.
        gain = fit.gamma * (1 + share)
        a = xp.zeros(share.shape, np.float32)
        for turn in range(1, rounds + 1):
            earlier = a
            _, _, squares, products = fit.refined(a)
            noise = share * ((1 + a * a) * squares - 2 * a * products)
            absorbed = xp.where(used, noise / (1 + a * a - 2 * a * fit.eigenvalues), 0.0)
            lag = products + (fit.eigenvalues * absorbed).sum(axis=0)
            a = xp.clip(gain * lag / (squares + absorbed.sum(axis=0)), -fit.bound, fit.bound)
            if turn % _LOOK_EVERY == 0 and self._device.get(xp.abs(a - earlier).max()) < _SETTLED:
                break
        return a

    def _by_voxel(self, by_group: np.ndarray) -> DeviceArray:
        """Spread (g,) or (g, p) numbers of the host over the voxels, as (v,) or (p, v)."""
        on_device = self._device.put(by_group.T)
        return self._device.xp.take(on_device, self._group_of, axis=by_group.ndim - 1)

    def _product(self, matrices: np.ndarray, columns: DeviceArray) -> DeviceArray:
        """Multiply each voxel's column by the matrix of its group."""
        on_device = self._device.put(matrices)
        parts = [on_device[n] @ columns[:, group] for n, group in enumerate(self._groups)]
        return self._device.xp.concatenate(parts, axis=1)
