"""What Turbo-BrainVoyager's queries mean here.

The current time point counts from 1. ROIs, conditions and time points in arguments count from 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rtfmri.core.messages import Message
from rtfmri.core.timeline import ASSUMED_TR_S, REST
from rtfmri.inputs.study.blocks import settling_volumes
from rtfmri.outputs.bridges.base import Outline
from rtfmri.outputs.bridges.run import BridgeRun, VolumeRecord
from rtfmri.processing.correlation import correlations, pairs_of

Answer = int | float | str | list[int] | list[float]
"""Its Python type decides its type on the wire."""

_BARS = 10


class Queries:
    """The answers as of one moment. One that cannot be given raises `LookupError`."""

    def __init__(
        self, run: BridgeRun | None, outline: Outline, signal: str, conditions: Sequence[str]
    ) -> None:
        self._run, self._outline, self._conditions = run, outline, conditions
        self._start: Message = run.start if run else {}
        self._records = run.records if run else []
        self._count = len(self._records)
        self._newest = self._records[self._count - 1] if self._count else VolumeRecord(-1, REST, {})
        self._signal = next((each for each in outline.signals if each["name"] == signal), {})
        self._feedback = self._newest.feedback(signal)

    def find(self, command: str) -> Callable[..., Answer]:
        """Return a function of a query's arguments."""
        start, feedback = self._start, self._feedback
        tr_s = start.get("tr") or ASSUMED_TR_S
        queries: dict[str, Callable[..., Answer]] = {
            "tGetCurrentTimePoint": lambda: self._count,
            "tGetExpectedNrOfTimePoints": self._expected_length,
            "tGetCurrentProtocolCondition": self._condition,
            "tGetProjectName": lambda: start.get("run") or "rtfmri",
            "tGetDimsOfFunctionalData": lambda: start.get("shape", [0, 0, 0]),
            "tGetNrOfContrasts": lambda: len(start.get("contrasts", ())),
            "tGetNrOfROIs": lambda: len(self._outline.rois),
            "tGetMeanOfROI": partial(self._current, "means"),
            "tGetMeanOfROIAtTimePoint": partial(self._at, "means"),
            "tGetExistingMeansOfROI": partial(self._existing, "means"),
            "tGetDetrendedValueOfROI": partial(self._current, "denoised"),
            "tGetDetrendedMeanOfROIAtTimePoint": partial(self._at, "denoised"),
            "tGetExistingDetrendedMeansOfROI": partial(self._existing, "denoised"),
            "tGetNFFbLevel": lambda: math.floor(_BARS * feedback["level"] + 0.5),
            "tGetNFTargetLevel": lambda: 0,
            "tGetNFBaseline": lambda: float(feedback.get("baseline", 0)),
            "tGetNFValue": self._value,
            "tGetNFMaxPSC": lambda: float(self._signal["range"][1]),
            "tGetNFAvgLastN": lambda: self._signal["window_volumes"] or 1,
            "tGetNFBLWndShiftStart": lambda: settling_volumes(self._outline.settle_s, tr_s),
            "tGetNFBLWndShiftEnd": lambda: 0,
            "tGetNumberOfClasses": lambda: len(start.get("classes", ())),
            "tGetCurrentClassifierOutput": self._probabilities,
        }
        for prefix, key in (("tGet", "means"), ("tGetDetrended", "denoised")):
            for kind in ("Pearson", "Partial"):
                name = f"{prefix}{kind}Correlation"
                queries[f"{name}AtTimePoint"] = partial(self._correlations_at, key, kind)
                queries[name] = partial(self._correlations, key, kind)
        return queries[command]

    def _expected_length(self) -> int:
        return self._start.get("volumes") or self._outline.volumes or 0

    def _condition(self) -> int:
        if self._run is None:
            return 0
        condition = self._newest.condition
        if self._conditions:
            return self._conditions.index(condition) if condition in self._conditions else -1
        baseline = self._start["baseline_conditions"]
        events = sorted(self._run.timeline.events, key=lambda event: event.onset_s)
        others = dict.fromkeys([*(event.condition for event in events), REST])
        tasks = [name for name in others if name not in baseline]
        return 0 if condition in baseline else 1 + tasks.index(condition)

    def _value(self) -> float:
        """Scripts take it for an intensity, and work out its percent change from the baseline."""
        value, baseline = self._feedback["value"], self._feedback.get("baseline")
        return float(value if baseline is None else baseline * (1 + value / 100))

    def _probabilities(self) -> list[float]:
        known = self._newest.probabilities
        return [float(known.get(name, 0)) for name in self._start.get("classes", ())]

    def _current(self, key: str, roi: int) -> float:
        return float(self._newest.of_roi(key, self._outline.rois[roi]))

    def _at(self, key: str, roi: int, index: int) -> float:
        return float(self._records[index].of_roi(key, self._outline.rois[roi]))

    def _existing(self, key: str, roi: int, count: int) -> list[float]:
        name = self._outline.rois[roi]
        if count > self._count:
            raise IndexError(count)
        return [float(record.of_roi(key, name)) for record in self._records[:count]]

    def _correlations(self, key: str, kind: str, window: int) -> list[float]:
        return self._correlations_at(key, kind, window, self._count - 1)

    def _correlations_at(self, key: str, kind: str, window: int, index: int) -> list[float]:
        """They are zero until the window is full."""
        names = self._outline.rois
        if index >= self._count or window < 2 or len(names) < 2:
            raise IndexError(index)
        records = self._records[index + 1 - window : index + 1]
        if index + 1 - window < self._start.get("skip", 0):
            return [0.0] * math.comb(len(names), 2)
        courses = np.array([[record.of_roi(key, name) for name in names] for record in records])
        return pairs_of(correlations(courses, partial=kind == "Partial")).tolist()
