"""Lab Streaming Layer outlets: one of numbers, and one of markers."""

import math
import time

from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.bridges import LslSettings
from rtfmri.outputs.bridges.base import Bridge
from rtfmri.outputs.bridges.run import BridgeRun, VolumeRecord

_FIELDS = ("value", "level", "held")
_LINGER_S = 0.5
"""An outlet that is destroyed drops what it has not sent yet."""


class LslBridge(Bridge[LslSettings]):
    """The outlets exist from the start of the server, so that a recorder can find them in time."""

    def open(self) -> None:
        try:
            import pylsl
        except (ImportError, RuntimeError, OSError) as error:
            advice = "Install it with: pip install pylsl"
            raise UserError(f"pylsl cannot be loaded ({cause(error)}). {advice}") from error
        name, outline = self.settings.name, self.outline
        labels = ["index", "fd", *(f"{signal} {f}" for signal in outline.names for f in _FIELDS)]
        labels += [f"{roi} mean" for roi in outline.rois]
        rate = pylsl.IRREGULAR_RATE
        numbers = pylsl.StreamInfo(name, "Feedback", len(labels), rate, "double64", name)
        numbers.set_channel_labels(labels)
        self._numbers = pylsl.StreamOutlet(numbers)
        name = f"{name}-markers"
        self._markers = pylsl.StreamOutlet(
            pylsl.StreamInfo(name, "Markers", 1, rate, "string", name)
        )

    def begin(self, run: BridgeRun, old: bool) -> None:
        if not old:
            self._markers.push_sample([f"run_start {run.start['run']}"])

    def add(self, run: BridgeRun, record: VolumeRecord, old: bool) -> None:
        if old or not record.analysed:
            return
        sample = [record.index, record.volume["fd"]]
        for name in self.outline.names:
            feedback = record.results.get(("feedback", name), {})
            sample += [feedback.get(field, math.nan) for field in _FIELDS]
        sample += [record.of_roi("means", name) or math.nan for name in self.outline.rois]
        self._numbers.push_sample(list(map(float, sample)))

    def end(self, run: BridgeRun) -> None:
        self._markers.push_sample([f"run_end {run.start['run']}"])

    def close(self) -> None:
        if self._numbers.have_consumers() or self._markers.have_consumers():
            time.sleep(_LINGER_S)
