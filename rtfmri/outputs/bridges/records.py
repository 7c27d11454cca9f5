"""A run's messages, gathered into one record for each volume."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from rtfmri.core.messages import Message
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.donors import Track, track_of

_CLASSIFICATION: Track = ("classification", None)
_ROI: Track = ("roi", None)
_NO_FEEDBACK: Message = {"value": 0.0, "level": 0.0, "held": True}


@dataclass
class VolumeRecord:
    """All that a bridge may pass on for one volume."""

    index: int
    condition: str
    volume: Message
    """The ``volume`` message, with motion and quality."""
    analysed: bool = True
    """False for a skipped or missing volume, which has a neighbour's results."""
    results: dict[Track, Message] = field(default_factory=dict)
    """Its messages, by their type and the signal's name."""

    def feedback(self, name: str) -> Message:
        """Return a signal's message, or a held zero if the volume has none."""
        return self.results.get(("feedback", name), _NO_FEEDBACK)

    def roi_value(self, key: str, name: str) -> float:
        """Return an ROI's value under `key`, ``means`` or ``denoised``, or zero if it has none."""
        return self.results.get(_ROI, {}).get(key, {}).get(name) or 0.0

    @property
    def probabilities(self) -> dict[str, float]:
        """The classifier's, by class. It is empty if no classifier is at work."""
        return self.results.get(_CLASSIFICATION, {}).get("probabilities", {})

    @property
    def classification_held(self) -> bool:
        """Whether the `probabilities` are not this volume's own."""
        classification = self.results.get(_CLASSIFICATION)
        return classification is None or classification.get("held", False) or not self.analysed

    def summary(self, names: Collection[str]) -> Message:
        """Return all the results as one dictionary, with the signals of these names."""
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
            "classification_held": self.classification_held,
            "motion": self.volume["motion"],
            "fd": self.volume["fd"],
            "stale": self.volume["stale"],
            "time": self.volume["time"],
        }


class BridgeRun:
    """One run as a bridge sees it: a record for each volume so far.

    Parameters
    ----------
    start : dict
        The ``run_start`` message.
    awaited_signals : collection of str
        A volume's record is complete when the server has said that none of these is still to come.

    Attributes
    ----------
    records : list of VolumeRecord
        The complete ones. Each stands at its index, so that scripts that count stay aligned.
    """

    def __init__(self, start: Message, awaited_signals: Collection[str]) -> None:
        self.start = start
        self.timeline = Timeline.from_run_start(start)
        self.records: list[VolumeRecord] = []
        self._awaited_signals = frozenset(awaited_signals)
        self._newest: VolumeRecord | None = None

    def take(self, message: Message) -> list[VolumeRecord]:
        """Take in a message. Return the records that it completes, by coming after them."""
        if message["type"] == "run_end":
            return self._complete()
        if message["type"] == "volume":
            completed = self._complete()
            index = message["index"]
            condition = self.timeline.condition_of(index)
            results = {} if message["usable"] else self._held_classification()
            self._newest = VolumeRecord(index, condition, message, results=results)
            return completed
        if self._newest is not None:
            self._newest.results[track_of(message)] = message
        return []

    def take_ready(self, index: int, pending_signals: Collection[str]) -> list[VolumeRecord]:
        """Take notice that a volume's results are out. Return the records that this completes."""
        is_newest = self._newest is not None and self._newest.index == index
        if is_newest and self._awaited_signals.isdisjoint(pending_signals):
            return self._complete()
        return []

    def _held_classification(self) -> dict[Track, Message]:
        """Return the newest classification as held, for a volume that is unfit to get its own."""
        if self._newest is None or _CLASSIFICATION not in self._newest.results:
            return {}
        return {_CLASSIFICATION: self._newest.results[_CLASSIFICATION] | {"held": True}}

    def _complete(self) -> list[VolumeRecord]:
        """Add the newest record, after one for each volume that was skipped or is missing."""
        newest = self._newest
        first = len(self.records)
        if newest is None or newest.index < first:
            return []
        neighbour = self.records[-1] if self.records else newest
        for index in range(first, newest.index):
            condition = self.timeline.condition_of(index)
            self.records.append(
                replace(neighbour, index=index, condition=condition, analysed=False)
            )
        self.records.append(newest)
        return self.records[first:]
