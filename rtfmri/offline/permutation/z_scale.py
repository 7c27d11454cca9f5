"""Putting an adaptive detector's scores on the scale of z."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rtfmri.core.image import Floats
from rtfmri.offline.permutation.null_distribution import Scorer

_KNOTS_Z = np.arange(-2.0, 3.6, 0.5)
_SAMPLES, _FEWEST, _MOST = 400_000, 20, 200
_PILOT_SEED = 2**63
"""No user can choose it. The map is the same for every seed."""
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class ZScale:
    """A rising line through pairs of points, which goes on beyond them with a slope of one."""

    scores: Floats
    z: Floats

    @classmethod
    def through(cls, scores: Floats, z: Floats) -> "ZScale":
        return cls(*(np.array([each[0] - _FAR, *each, each[-1] + _FAR]) for each in (scores, z)))

    def to_z(self, scores: np.ndarray) -> Floats:
        return np.interp(scores, self.scores, self.z)

    def to_score(self, z: float) -> float:
        return float(np.interp(z, self.z, self.scores))


UNCHANGED = ZScale.through(np.zeros(1), np.zeros(1))


def measured_scale(scorer: Scorer, voxels: int) -> ZScale:
    """A search for the best fit finds some in noise too. Pilot permutations say how much."""
    count = int(np.clip(_SAMPLES // voxels, _FEWEST, _MOST))
    pilot = np.concatenate([scorer.permuted(_PILOT_SEED, number) for number in range(count)])
    scores, firsts = np.unique(np.quantile(pilot, special.ndtr(_KNOTS_Z)), return_index=True)
    return ZScale.through(scores.astype(np.float64), _KNOTS_Z[firsts])
