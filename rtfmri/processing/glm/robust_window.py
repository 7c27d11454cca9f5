"""The live sliding window, by robust correlation."""

from collections import deque
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from rtfmri.compute.array.courses import lag_products
from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats
from rtfmri.processing.glm.hypothesis import Hypothesis, hypothesis_of
from rtfmri.processing.glm.noise_scale import TINY, NoiseScale
from rtfmri.processing.glm.robust import RobustFit

_FEWEST_DOF = 12
_MOST_LAGS, _DOF_PER_LAG = 4, 8


class RobustWindow:
    """Has the calls of `rtfmri.processing.glm.kalman.RefinedKalman`, for contrasts of one row.

    The weights change with each volume, so the whole window is fitted afresh.
    """

    def __init__(
        self, backend: Backend, group_sizes: Sequence[int], scale: NoiseScale, window: int
    ) -> None:
        self._backend, self._scale, self._window = backend, scale, window
        self._groups = [slice(*ends) for ends in pairwise([0, *accumulate(group_sizes)])]
        self._recent: deque[tuple[int, DeviceArray, Floats]] = deque()

    def update(self, index: int, values: DeviceArray, rows: Floats) -> None:
        self._recent.append((index, values, rows))
        while self._recent[0][0] <= index - self._window:
            self._recent.popleft()

    def z_scores(self, *contrasts: Floats) -> list[DeviceArray | None]:
        return self._backend.attempt(lambda: self._z_scores(contrasts))

    def _z_scores(self, contrasts: Sequence[Floats]) -> list[DeviceArray | None]:
        _, values, rows = zip(*self._recent, strict=True)
        stacked = self._backend.device.xp.stack(values)
        courses, designs = (stacked - stacked[0]).T, np.stack(rows, axis=1)
        return [
            self._test(courses, [hypothesis_of(design, contrast) for design in designs])
            for contrast in contrasts
        ]

    def _test(self, courses: DeviceArray, found: Sequence[Hypothesis | None]) -> DeviceArray | None:
        hypotheses = [each for each in found if each is not None and each.dof >= _FEWEST_DOF]
        if len(hypotheses) < len(found):
            return None
        device, middle = self._backend.device, hypotheses[len(found) // 2]
        band = device.put(middle.band(min(middle.dof // _DOF_PER_LAG, _MOST_LAGS)), np.float32)
        effects, sums = [], []
        for group, hypothesis in zip(self._groups, hypotheses, strict=True):
            nuisance = device.put(hypothesis.nuisance, np.float32)
            fit = RobustFit(self._backend, hypothesis.tested[0], courses.shape[1])
            effect, residuals = fit(courses[group] - (courses[group] @ nuisance.T) @ nuisance)
            effects.append(effect)
            sums.append(lag_products(device, residuals, band))
        effect, both = device.xp.concatenate(effects), device.xp.concatenate(sums, axis=1)
        strengths = effect * device.xp.abs(effect) / (both[0] + TINY)
        return self._scale.z_scores(strengths, self._scale.ratio(both, middle.dof), 1, middle.dof)
