"""A run's messages, gathered into one record for each volume."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from rtfmri.core.messages import Message
from rtfmri.inputs.study.blocks import condition_of_volume
from rtfmri.inputs.study.donors import Track, track_of
from rtfmri.inputs.study.events import events_in

_CLASSIFICATION: Track = ("classification", None)
_ROI: Track = ("roi", None)
_MAY_END_CLASSIFICATION = ("model_mismatch", "analysis_failed")
_NO_FEEDBACK: Message = {"value": 0.0, "level": 0.0, "held": True}


@dataclass
class VolumeRecord:
    """The latest results as of a volume."""

    index: int
    condition: str
    volume: Message
    analysed: bool = True
    """False for a skipped or missing volume, which has a neighbour's results."""
    results: dict[Track, Message] = field(default_factory=dict)

    def feedback(self, name: str) -> Message:
        return self.results.get(("feedback", name), _NO_FEEDBACK)

    def of_roi(self, key: str, name: str) -> float:
        """Return an entry of ``means`` or ``denoised``, or zero if there is none."""
        return self.results.get(_ROI, {}).get(key, {}).get(name) or 0.0

    @property
    def probabilities(self) -> dict[str, float]:
        return self.results.get(_CLASSIFICATION, {}).get("probabilities", {})

    def summary(self, names: Collection[str]) -> Message:
        """Return everything, with the signals of these names."""
        signals = {name: self.feedback(name) for name in names}
        return {
            "run": self.volume["run"],
            "index": self.index,
            "analysed": self.analysed,
            "condition": self.condition,
            "values": {name: signal["value"] for name, signal in signals.items()},
            "levels": {name: signal["level"] for name, signal in signals.items()},
            "held": {name: signal["held"] or not self.analysed for name, signal in signals.items()},
            "means": self.results.get(_ROI, {}).get("means", {}),
            "probabilities": self.probabilities,
            **{key: self.volume[key] for key in ("motion", "fd", "stale", "time")},
        }


class BridgeRun:
    """`records` has every volume so far at its index, so that scripts that count stay aligned."""

    def __init__(self, start: Message, signals: Collection[str]) -> None:
        """A record is complete once it has `signals`, and the ROIs and classification if due."""
        self.start = start
        self.events = events_in(start)
        self.records: list[VolumeRecord] = []
        self._due: set[Track] = {_ROI} if start["rois"] else set()
        self._due |= {("feedback", s["name"]) for s in start["signals"] if s["name"] in signals}
        self._classifies = bool(start["classes"])
        self._newest: VolumeRecord | None = None
        self._seen: set[Track] = set()

    def take(self, message: Message) -> list[VolumeRecord]:
        """Return the records that a message completes."""
        kind = message["type"]
        done = self._complete() if kind in ("volume", "run_end") else []
        if kind == "volume":
            earlier = dict(self._newest.results) if self._newest else {}
            index, self._seen = message["index"], set()
            self._newest = VolumeRecord(index, self._condition(index), message, results=earlier)
        elif kind == "alert":
            self._due -= {("feedback", name) for name in message.get("signals", ())}
            self._classifies &= message["code"] not in _MAY_END_CLASSIFICATION
        elif self._newest is not None and kind != "run_end":
            self._newest.results[track_of(message)] = message
            self._seen.add(track_of(message))
            self._classifies |= kind == "classification"
        if self._newest is None or not self._due <= self._seen:
            return done
        unclassified = self._newest.volume["usable"] and _CLASSIFICATION not in self._seen
        return done if self._classifies and unclassified else done + self._complete()

    def _complete(self) -> list[VolumeRecord]:
        newest, first = self._newest, len(self.records)
        if newest is None or newest.index < first:
            return []
        neighbour = self.records[-1] if self.records else newest
        self.records += [
            *(
                replace(neighbour, index=index, condition=self._condition(index), analysed=False)
                for index in range(first, newest.index)
            ),
            newest,
        ]
        return self.records[first:]

    def _condition(self, index: int) -> str:
        return condition_of_volume(self.events, index, self.start["tr"])
