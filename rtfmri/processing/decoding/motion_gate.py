"""Deciding, from head motion alone, which volumes a classifier may be trusted with.

Realignment cannot undo movement between slices, nor spin history. A classifier takes what is left
for a strong response, and so is surest where it is most wrong. docs/classifier.md gives the rule.
"""

import math
from collections import deque
from enum import Enum, auto

from rtfmri.core.image import Floats
from rtfmri.inputs.study.schema.general import ClassifierSettings
from rtfmri.processing.preprocess.transforms import FdMeasure

_SPAN_S = 2.0
"""Movement is measured over so long, or one TR, so that a short TR does not hide it."""
_RECOVERY_S = 2.0
"""The spins that a movement has disturbed are back in their steady state by then."""
_RESTLESS_S, _RESTLESS_SHARE = 20.0, 2 / 3
"""A mean movement of this share of the limit, over so long, leaves no volume clean."""
_SHIFT_TIMES, _SETTLING_S = 5.0, 15.0
"""A lasting shift of so many times the limit spoils the baseline for about one block."""


class Stillness(Enum):
    """What head motion makes of a volume."""

    STILL = auto()
    MOVING = auto()
    """It is spoilt, and must enter no running state."""
    SETTLING = auto()
    """It is sound, but the head lies far from where it was. The baseline must learn from it."""


class MotionGate:
    """Judges the usable volumes of one run, in order. Training and live use share it.

    The first is always still, since nothing is known that it could have moved from. Unusable
    volumes are passed over, because a spike misleads the estimate of motion.

    Parameters
    ----------
    settings : ClassifierSettings
        Whether to hold at all, and the limit.
    tr_s : float
    fd : FdMeasure, optional
        How the run measures framewise displacement.
    """

    def __init__(
        self,
        settings: ClassifierSettings,
        tr_s: float,
        fd: FdMeasure | None = None,
    ) -> None:
        self._fd = fd or FdMeasure()
        self._settings = settings
        self._tr_s = tr_s
        self._poses: deque[Floats] = deque(maxlen=self._volumes_in(_SPAN_S))
        self._recent_mm = deque([0.0] * self._volumes_in(_RESTLESS_S))
        self._moving_until = self._settling_until = -1
        self._last_sound_pose: Floats | None = None

    def judge(self, index: int, pose: Floats) -> Stillness:
        """Take the next usable volume, with its (6,) motion parameters."""
        if not self._settings.hold:
            return Stillness.STILL
        self._follow(index, pose)
        if index <= self._moving_until:
            return Stillness.MOVING

        before = self._last_sound_pose
        self._last_sound_pose = pose
        far_mm = _SHIFT_TIMES * self._settings.hold_fd_mm
        if before is not None and self._fd.between(before, pose) > far_mm:
            self._settling_until = index + self._volumes_in(_SETTLING_S) - 1
        return Stillness.SETTLING if index <= self._settling_until else Stillness.STILL

    def _follow(self, index: int, pose: Floats) -> None:
        limit_mm = self._settings.hold_fd_mm
        moved_mm = max((self._fd.between(each, pose) for each in self._poses), default=0.0)
        self._poses.append(pose)
        # Capped, so that one jerk, however large, is not taken for restlessness.
        self._recent_mm.append(min(moved_mm, limit_mm))
        self._recent_mm.popleft()
        if moved_mm > limit_mm:
            self._moving_until = index + math.ceil(_RECOVERY_S / self._tr_s - 0.1)
        elif sum(self._recent_mm) > _RESTLESS_SHARE * limit_mm * len(self._recent_mm):
            self._moving_until = max(self._moving_until, index)

    def _volumes_in(self, seconds: float) -> int:
        return max(round(seconds / self._tr_s), 1)
