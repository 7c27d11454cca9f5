"""Framewise displacement and DVARS, as fMRIPrep defines them but causal."""

from dataclasses import dataclass

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.preprocess.preprocessor import Frame, Space
from rtfmri.preprocess.transforms import framewise_displacement
from rtfmri.volume import Floats, median_of


@dataclass(frozen=True)
class Quality:
    fd_mm: float
    dvars: float
    global_signal: float


class QualityMeter:
    """Compares each volume with the last usable one. The first gets zeros."""

    def __init__(self, backend: Backend, space: Space) -> None:
        self._backend = backend
        self._flat = backend.upload(space.flat)
        self._previous: tuple[Floats, DeviceArray] | None = None
        self._scale = 1.0

    def measure(self, frame: Frame) -> Quality:
        values = self._backend.take(frame.realigned, self._flat)
        if self._previous is None:
            # DVARS is given for a brain whose median is 1000. Only the first volume is known yet.
            self._scale = 1000 / (abs(median_of(self._backend.download(values))) or 1000)
        motion, earlier = self._previous or (frame.motion, values)
        if frame.problem is None:
            self._previous = (frame.motion, values)
        return Quality(
            framewise_displacement(motion, frame.motion),
            self._scale * float(self._backend.moments(values, earlier)[1, 0]) ** 0.5,
            float(self._backend.moments(values)[0, 0]),
        )
