"""The bridge for scripts that were written for Turbo-BrainVoyager's network plug-in.

On the wire, everything is big-endian. A frame is its length as int64, a string, then numbers. A
string is its length as uint32, then its bytes and a NUL, which counts.
"""

import inspect
import math
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from rtfmri.core.messages import Message
from rtfmri.core.timeline import ASSUMED_TR_S, REST
from rtfmri.inputs.study.blocks import settling_volumes
from rtfmri.inputs.study.schema.bridges import TbvSettings
from rtfmri.outputs.bridges.base import StudyOutline, pack_float32
from rtfmri.outputs.bridges.listening import POLL_PAUSE_S, ListeningBridge
from rtfmri.outputs.bridges.records import BridgeRun, VolumeRecord
from rtfmri.processing.correlation import correlations, pairs_of

Answer = int | float | str | list[int] | list[float]
"""The answer to a query. Its Python type decides its type on the wire."""

_VERSION = [1, 7, 0]
_LONGEST_REQUEST_BYTES = 4096
_PUSH_TIMEOUT_S = 0.2
_THERMOMETER_BARS = 10


class TbvBridge(ListeningBridge[TbvSettings]):
    """Answers queries on "request" sockets, and announces each volume on "execute" sockets."""

    def open(self) -> None:
        self._execute_sockets: list[socket.socket] = []
        super().open()

    def awaited_signals(self) -> list[str]:
        return [self.signal]

    def add(self, run: BridgeRun, record: VolumeRecord, already_sent: bool) -> None:
        if not already_sent:
            self._push(b"PreStepCalled", record.index + 1)
            self._push(b"PostStepCalled", record.index + 1)

    def end(self, run: BridgeRun) -> None:
        super().end(run)
        self._push(b"PostRunCalled", len(run.records))

    def serve_connection(self, connection: socket.socket) -> None:
        recent_replies: deque[bytes] = deque(maxlen=8)
        with connection.makefile("rb") as incoming:
            while len(head := incoming.read(8)) == 8:
                (size,) = struct.unpack(">q", head)
                if not 4 <= size <= _LONGEST_REQUEST_BYTES:
                    return  # There is no telling where the next frame begins.
                request = incoming.read(size)
                end = 4 + int.from_bytes(request[:4])
                command, arguments = request[4:end].rstrip(b"\0"), request[end:]
                reply = self._reply(command, arguments)
                if reply in recent_replies:
                    time.sleep(POLL_PAUSE_S)
                recent_replies.append(reply)
                connection.sendall(reply)
                if command == b"Execute Socket":
                    execute_socket = connection.dup()  # This one outlives the connection's thread.
                    execute_socket.settimeout(_PUSH_TIMEOUT_S)
                    self._execute_sockets.append(execute_socket)
                    return

    def _reply(self, command: bytes, arguments: bytes) -> bytes:
        if command in (b"Request Socket", b"Execute Socket"):
            return _frame(_string(command), _packed(_VERSION))
        queries = TbvQueries(self.run, self.outline, self.signal, self.settings.conditions)
        with suppress(LookupError, struct.error):
            query = queries.find(command.decode(errors="replace"))
            argument_count = len(inspect.signature(query).parameters)
            numbers = struct.unpack(f">{argument_count}i", arguments)
            if min(numbers, default=0) >= 0:
                return _frame(_string(command), arguments, _packed(query(*numbers)))
        return _frame(_string(b"Wrong request!"), _string(command))

    def _push(self, event: bytes, time_point: int) -> None:
        for execute_socket in list(self._execute_sockets):
            try:
                execute_socket.sendall(_frame(_string(event), _packed(time_point)))
            except OSError:
                self._execute_sockets.remove(execute_socket)
                execute_socket.close()


class TbvQueries:
    """The answers to Turbo-BrainVoyager's queries, as of one moment.

    The current time point counts from 1. ROIs, conditions and time points in arguments count from
    0. A query that cannot be answered raises `LookupError`.
    """

    def __init__(
        self, run: BridgeRun | None, outline: StudyOutline, signal: str, conditions: Sequence[str]
    ) -> None:
        self._run = run
        self._outline = outline
        self._conditions = conditions
        self._start: Message = run.start if run else {}
        self._records = run.records if run else []
        self._count = len(self._records)
        self._newest = self._records[self._count - 1] if self._count else VolumeRecord(-1, REST, {})
        self._signal = next((each for each in outline.signals if each["name"] == signal), {})
        self._feedback = self._newest.feedback(signal)

    def find(self, command: str) -> Callable[..., Answer]:
        """Return the function that answers a query, given its integer arguments."""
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
            "tGetNFFbLevel": lambda: math.floor(_THERMOMETER_BARS * feedback["level"] + 0.5),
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
        """Return the condition's number. By default the baseline is 0, and the tasks follow."""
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
        """Return the feedback as an intensity, since scripts work out the percent change."""
        value, baseline = self._feedback["value"], self._feedback.get("baseline")
        return float(value if baseline is None else baseline * (1 + value / 100))

    def _probabilities(self) -> list[float]:
        known = self._newest.probabilities
        return [float(known.get(name, 0)) for name in self._start.get("classes", ())]

    def _current(self, key: str, roi: int) -> float:
        return float(self._newest.roi_value(key, self._outline.rois[roi]))

    def _at(self, key: str, roi: int, index: int) -> float:
        return float(self._records[index].roi_value(key, self._outline.rois[roi]))

    def _existing(self, key: str, roi: int, count: int) -> list[float]:
        name = self._outline.rois[roi]
        if count > self._count:
            raise IndexError(count)
        return [float(record.roi_value(key, name)) for record in self._records[:count]]

    def _correlations(self, key: str, kind: str, window: int) -> list[float]:
        return self._correlations_at(key, kind, window, self._count - 1)

    def _correlations_at(self, key: str, kind: str, window: int, index: int) -> list[float]:
        """Return the correlation of each pair of ROIs. All are zero until the window is full."""
        names = self._outline.rois
        if index >= self._count or window < 2 or len(names) < 2:
            raise IndexError(index)
        records = self._records[index + 1 - window : index + 1]
        if index + 1 - window < self._start.get("skip", 0):
            return [0.0] * math.comb(len(names), 2)
        series = np.array([[record.roi_value(key, name) for name in names] for record in records])
        return pairs_of(correlations(series, partial=kind == "Partial")).tolist()


def _frame(*parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack(">q", len(body)) + body


def _string(text: bytes) -> bytes:
    return struct.pack(">I", len(text) + 1) + text + b"\0"


def _packed(answer: Answer) -> bytes:
    if isinstance(answer, list):
        return b"".join(map(_packed, answer))
    if isinstance(answer, str):
        return _string(answer.encode())
    if isinstance(answer, int):
        return struct.pack(">i", answer)
    return pack_float32(">", [answer])


BRIDGE = TbvBridge
