"""The bridge to Lab Streaming Layer (LSL)."""

import math
import time

from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.bridges import LslSettings
from rtfmri.outputs.bridges.base import Bridge
from rtfmri.outputs.bridges.records import BridgeRun, VolumeRecord

_FIELDS = ("value", "level", "held")
_LINGER_S = 0.5
"""The wait before closing, as an outlet that is destroyed drops what it has not sent yet."""


class LslBridge(Bridge[LslSettings]):
    """Offers two outlets: a sample of numbers for each volume, and markers of each run's ends.

    They exist from the start of the server, so that a recorder can find them in time.
    """

    def open(self) -> None:
        try:
            import pylsl
        except (ImportError, RuntimeError, OSError) as error:
            advice = "Install it with: pip install pylsl"
            raise UserError(f"pylsl cannot be loaded ({cause(error)}). {advice}") from error
        name = self.settings.name
        labels = ["index", "fd"]
        for signal in self.outline.signal_names:
            labels += [f"{signal} {field}" for field in _FIELDS]
        labels += [f"{roi} mean" for roi in self.outline.rois]
        rate = pylsl.IRREGULAR_RATE
        numbers = pylsl.StreamInfo(name, "Feedback", len(labels), rate, "double64", name)
        numbers.set_channel_labels(labels)
        self._numbers = pylsl.StreamOutlet(numbers)
        markers_name = f"{name}-markers"
        markers = pylsl.StreamInfo(markers_name, "Markers", 1, rate, "string", markers_name)
        self._markers = pylsl.StreamOutlet(markers)

    def begin(self, run: BridgeRun, already_sent: bool) -> None:
        if not already_sent:
            self._markers.push_sample([f"run_start {run.start['run']}"])

    def add(self, run: BridgeRun, record: VolumeRecord, already_sent: bool) -> None:
        if already_sent or not record.analysed:
            return
        sample = [record.index, record.volume["fd"]]
        for name in self.outline.signal_names:
            feedback = record.results.get(("feedback", name), {})
            sample += [feedback.get(field, math.nan) for field in _FIELDS]
        sample += [record.roi_value("means", name) or math.nan for name in self.outline.rois]
        self._numbers.push_sample(list(map(float, sample)))

    def end(self, run: BridgeRun) -> None:
        self._markers.push_sample([f"run_end {run.start['run']}"])

    def close(self) -> None:
        if self._numbers.have_consumers() or self._markers.have_consumers():
            time.sleep(_LINGER_S)


BRIDGE = LslBridge
