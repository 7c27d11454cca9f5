"""The wire format of Turbo-BrainVoyager's network plug-in, as its clients speak it.

Everything is big-endian. A frame is its length as int64, a string, then numbers. A string is its
length as uint32, then its bytes and a NUL, which counts.
"""

import inspect
import socket
import struct
import time
from collections import deque
from contextlib import suppress

from rtfmri.inputs.study.schema.bridges import TbvSettings
from rtfmri.outputs.bridges.base import float32s
from rtfmri.outputs.bridges.listening import PAUSE_S, ListeningBridge
from rtfmri.outputs.bridges.run import BridgeRun, VolumeRecord
from rtfmri.outputs.bridges.tbv_queries import Answer, Queries

_VERSION = [1, 7, 0]
_LONGEST_REQUEST_BYTES = 4096
_PUSH_S = 0.2


class TbvBridge(ListeningBridge[TbvSettings]):
    def open(self) -> None:
        self._followers: list[socket.socket] = []
        super().open()

    def awaited_signals(self) -> list[str]:
        return [self.signal]

    def add(self, run: BridgeRun, record: VolumeRecord, old: bool) -> None:
        if not old:
            self._push(b"PreStepCalled", record.index + 1)
            self._push(b"PostStepCalled", record.index + 1)

    def end(self, run: BridgeRun) -> None:
        super().end(run)
        self._push(b"PostRunCalled", len(run.records))

    def converse(self, connection: socket.socket) -> None:
        recent: deque[bytes] = deque(maxlen=8)
        with connection.makefile("rb") as incoming:
            while len(head := incoming.read(8)) == 8:
                (size,) = struct.unpack(">q", head)
                if not 4 <= size <= _LONGEST_REQUEST_BYTES:
                    return  # There is no telling where the next frame begins.
                request = incoming.read(size)
                end = 4 + int.from_bytes(request[:4])
                command, arguments = request[4:end].rstrip(b"\0"), request[end:]
                if (reply := self._reply(command, arguments)) in recent:
                    time.sleep(PAUSE_S)
                recent.append(reply)
                connection.sendall(reply)
                if command == b"Execute Socket":
                    self._followers.append(follower := connection.dup())
                    follower.settimeout(_PUSH_S)
                    return

    def _reply(self, command: bytes, arguments: bytes) -> bytes:
        if command in (b"Request Socket", b"Execute Socket"):
            return _frame(_string(command), _packed(_VERSION))
        queries = Queries(self.run, self.outline, self.signal, self.settings.conditions)
        with suppress(LookupError, struct.error):
            query = queries.find(command.decode(errors="replace"))
            numbers = struct.unpack(f">{len(inspect.signature(query).parameters)}i", arguments)
            if min(numbers, default=0) >= 0:
                return _frame(_string(command), arguments, _packed(query(*numbers)))
        return _frame(_string(b"Wrong request!"), _string(command))

    def _push(self, event: bytes, time_point: int) -> None:
        for follower in list(self._followers):
            try:
                follower.sendall(_frame(_string(event), _packed(time_point)))
            except OSError:
                self._followers.remove(follower)
                follower.close()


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
    return struct.pack(">i", answer) if isinstance(answer, int) else float32s(">", [answer])
