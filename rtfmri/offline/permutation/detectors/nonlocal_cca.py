"""Non-local CCA (Eklund 2012, chapter 8): a voxel may add the course of a distant, weaker one."""

import numpy as np

from rtfmri.compute.interface import DeviceArray
from rtfmri.core.image import Indices
from rtfmri.offline.permutation.detectors.cca import Cca
from rtfmri.offline.permutation.detectors.restricted import Canonical

APART_MM = 30.0
MOST_PARTNERS = 1000
_BLOCK = 128


class NonlocalCca(Cca):
    """Voxels above half the largest local correlation take part, each with its own best filter."""

    def prepare(self) -> None:
        super().prepare()
        places = self.problem.voxels.grid.world(self.problem.mask_indices).T
        places -= places.mean(axis=0)
        squares, ones = (places**2).sum(axis=1, keepdims=True), np.ones((len(places), 1))
        # The product of one voxel's first row with another's second is their squared distance.
        self._from = self.put(np.hstack([-2 * places, squares, ones]))
        self._to = self.put(np.hstack([places, ones, squares]))

    def correlation(self, filtered: list[DeviceArray], local: Canonical) -> DeviceArray:
        xp, device = self.xp, self.backend.device
        on_host = device.get(local.correlation)
        chosen = np.flatnonzero(on_host > max(on_host.max() / 2, 0))
        if not len(chosen):
            return local.correlation
        own, partners = device.put(chosen), device.put(_spread_over(chosen, on_host))

        def courses(voxels: DeviceArray) -> DeviceArray:
            pairs = zip(local.weights, filtered, strict=True)
            return sum(
                xp.take(w, voxels)[:, None] * xp.take(each, voxels, axis=0) for w, each in pairs
            )

        others, others_at = courses(partners).T, xp.take(self._to, partners, axis=0).T
        others_effects, responses = self.tested @ others, xp.stack(local.response).T
        result = local.correlation + 0
        for first in range(0, len(chosen), _BLOCK):
            block = own[first : first + _BLOCK]
            a = xp.take(local.correlation, block)[:, None]
            b = xp.take(responses, block, axis=0) @ others_effects
            r = courses(block) @ others
            # The best weights are as (a - r b) to (b - r a), the second from zero to the first.
            new = xp.maximum(b - r * a, 0.0)
            near = xp.take(self._from, block, axis=0) @ others_at < APART_MM**2
            gain = new * new / xp.maximum(1 - r * r, 1e-4)
            best = xp.where(xp.logical_or(near, b > a), 0.0, gain).max(axis=1)
            result[block] = xp.sqrt(a[:, 0] * a[:, 0] + best)
        return result


def _spread_over(chosen: Indices, correlations: np.ndarray) -> Indices:
    """Keep at most `MOST_PARTNERS`, evenly from the weakest to the strongest."""
    ranked = chosen[np.argsort(correlations[chosen], kind="stable")]
    return ranked[
        np.linspace(0, len(ranked) - 1, min(len(ranked), MOST_PARTNERS)).round().astype(int)
    ]
