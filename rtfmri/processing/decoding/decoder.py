"""Decoders, which turn a volume's features into class probabilities. Ours is a network."""

from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats
from rtfmri.core.model import DecoderParams, Model, Network
from rtfmri.core.timeline import REST
from rtfmri.processing.decoding.features import RunningMean


class Decoder(Protocol):
    """Anything that gives class probabilities, volume after volume, through one run."""

    def probabilities(self, features: DeviceArray) -> Floats:
        """Take the next usable volume's (v,) features, and return (k,) that sum to one."""

    def interrupt(self) -> None:
        """Note that a volume was held, so that what came before it says little of what follows."""

    def voxel_importance(self) -> Floats:
        """Return (v,) weights that say how much would be lost with each voxel."""


class NetworkDecoder:
    """The `Decoder` of a trained `Model`: its network, and then a decision over recent volumes."""

    def __init__(self, model: Model, backend: Backend, tr_s: float) -> None:
        self._backend = backend
        self._weights = model.network.weights
        self._device_weights = backend.upload(self._weights)
        self._decision = TemporalDecision(
            model.classes, model.params, model.network, model.taps, tr_s
        )

    def probabilities(self, features: DeviceArray) -> Floats:
        return self._decision.step(self._backend.weigh(self._device_weights, features))

    def interrupt(self) -> None:
        self._decision.interrupt()

    def voxel_importance(self) -> Floats:
        return np.einsum("hv,hv->v", self._weights, self._weights, dtype=float)


class ClassShares:
    """Tracks the share of the running baseline that was spent in each class.

    A running mean absorbs a response that is held. Knowing the shares, that can be given back.
    `value` holds the (k,) shares, scaled by `params.restored_share`.
    """

    def __init__(self, classes: Sequence[str], params: DecoderParams, tr_s: float) -> None:
        resting = np.array([name == REST or REST not in classes for name in classes], float)
        self._opening = resting / resting.sum()
        self._opening_volumes = params.opening_rest_s / tr_s
        self._restored = params.restored_share
        self._mean = RunningMean(params, tr_s, self._opening)

    @property
    def value(self) -> Floats:
        return self._restored * self._mean.value

    def add(self, probabilities: Floats) -> None:
        self._mean.add(self._opening if self._opening_volumes > 0 else probabilities)
        self._opening_volumes -= 1


class RecentScores:
    """Keeps the latest scores, and averages those under each temporal weight, newest first."""

    def __init__(self, taps: int, params: DecoderParams, tr_s: float) -> None:
        trained_s = params.tr_s * max(round(params.shortest_tap_s / params.tr_s), 1)
        self._shape = (taps, max(round(trained_s / tr_s), 1))
        self._length = taps * self._shape[1]
        self._scores: deque[Floats] = deque(maxlen=self._length)

    def add(self, scores: Floats) -> Floats:
        """Take (k,) scores and return (taps, k) means. The first scores stand in for the past."""
        if self._scores:
            self._scores.appendleft(scores)
        else:
            self._scores.extend([scores] * self._length)
        return np.reshape(self._scores, (*self._shape, -1)).mean(axis=1)

    def clear(self) -> None:
        self._scores.clear()


class TemporalDecision:
    """Turns a network's units into probabilities, in the light of the run's earlier volumes."""

    def __init__(
        self,
        classes: Sequence[str],
        params: DecoderParams,
        network: Network,
        taps: Floats,
        tr_s: float,
    ) -> None:
        self._network = network
        self._taps = taps
        self._persistence = params.persistence
        self._shares = ClassShares(classes, params, tr_s)
        self._recent = RecentScores(len(taps), params, tr_s)
        self._last = np.full(len(classes), 1 / len(classes))

    def step(self, units: np.ndarray) -> Floats:
        """Take a volume's features times the network's weights, and return (k,) probabilities."""
        scores = self._network.scores(units + self._shares.value @ self._network.responses)
        evidence = self._taps @ self._recent.add(scores)
        prior = self._persistence * self._last + (1 - self._persistence) / len(self._last)
        odds = prior * np.exp(evidence - evidence.max())
        self._last = odds / odds.sum()
        self._shares.add(self._last)
        return self._last

    def interrupt(self) -> None:
        """Forget the recent volumes, but not what the baseline has absorbed."""
        self._recent.clear()
        self._last = np.full_like(self._last, 1 / len(self._last))
