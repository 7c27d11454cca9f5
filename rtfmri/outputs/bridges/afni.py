"""AFNI's real-time stream, versions 0 and 1. The stimulus computer listens, and never answers."""

import socket
import struct
import time

import numpy as np

from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.bridges import AfniSettings
from rtfmri.outputs.bridges.base import Bridge, address_of, float32s
from rtfmri.outputs.bridges.run import BridgeRun, VolumeRecord

_HELLO_MOTION, _HELLO_EXTRAS = bytes.fromhex("abcdefab"), bytes.fromhex("abcdefac")
_GOODBYE = bytes.fromhex("deaddead")
_PATIENCE_S = 1.0


class AfniBridge(Bridge[AfniSettings]):
    """Frames have no index, so a receiver that comes late is sent the run from its first volume."""

    def open(self) -> None:
        self._address = address_of(self.settings.host, self.settings.port)
        self._connection: socket.socket | None = None
        self._stream = bytearray()
        self._sent = 0
        self._next_try = 0.0

    def awaited_signals(self) -> list[str]:
        return self.outline.names if self.settings.send in ("values", "levels") else []

    def begin(self, run: BridgeRun, old: bool) -> None:
        self.close()
        count = len(self._extras(VolumeRecord(0, "", {})))
        self._stream = bytearray(_HELLO_EXTRAS + struct.pack("<i", count))
        if self.settings.send == "motion":
            self._stream = bytearray(_HELLO_MOTION)
        self._flush()

    def add(self, run: BridgeRun, record: VolumeRecord, old: bool) -> None:
        self._stream += frame([*_motion(run, record), *self._extras(record)])
        self._flush()

    def end(self, run: BridgeRun) -> None:
        self._stream += _GOODBYE
        self._next_try = 0.0
        try:
            self._flush()
        finally:
            self.close()

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection, self._sent = None, 0

    def _extras(self, record: VolumeRecord) -> list[float]:
        send, outline = self.settings.send, self.outline
        if send in ("values", "levels"):
            return [record.feedback(name)[send.removesuffix("s")] for name in outline.names]
        return [record.of_roi("means", name) for name in outline.rois if send == "means"]

    def _flush(self) -> None:
        if (began := time.monotonic()) < self._next_try:
            return
        try:
            if self._connection is None:
                self._connection = socket.create_connection(self._address, _PATIENCE_S)
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._connection.sendall(self._stream[self._sent :])
            self._sent = len(self._stream)
        except OSError as error:
            self.close()
            self._next_try = 2 * time.monotonic() - began  # Or a backlog of waits would build up.
            raise UserError(
                f"cannot reach the receiver at {self.settings.host}:{self.settings.port} "
                f"({cause(error)}). It tries again with each volume"
            ) from error


def frame(values: list[float]) -> bytes:
    """The receiver takes a frame that begins with three bytes of the goodbye for the goodbye."""
    packed = float32s("<", values)
    return bytes([packed[0] ^ packed.startswith(_GOODBYE[:3])]) + packed[1:]


def _motion(run: BridgeRun, record: VolumeRecord) -> list[float]:
    """Return dS, dL, dP (mm), roll, pitch and yaw (degrees).

    As 3dvolreg's, they are the correction and not the movement, about the centre of the grid.
    """
    centre = np.array(run.start["affine"]) @ [*((np.array(run.start["shape"]) - 1) / 2), 1]
    right, anterior, superior, _ = np.linalg.solve(record.volume["matrix"], centre) - centre
    about_right, about_anterior, about_superior = -np.degrees(record.volume["motion"][3:])
    return [superior, -right, -anterior, about_superior, -about_right, -about_anterior]
