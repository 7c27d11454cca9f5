"""The bridge for receivers of AFNI's real-time stream, in its versions 0 and 1."""

import socket
import struct
import time

import numpy as np

from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.bridges import AfniSettings
from rtfmri.outputs.bridges.base import Bridge, pack_float32, resolve_address
from rtfmri.outputs.bridges.records import BridgeRun, VolumeRecord

_HELLO_MOTION = bytes.fromhex("abcdefab")
_HELLO_EXTRAS = bytes.fromhex("abcdefac")
_GOODBYE = bytes.fromhex("deaddead")
_TIMEOUT_S = 1.0


class AfniBridge(Bridge[AfniSettings]):
    """Sends each run over TCP: a hello, a frame of motion and extras for each volume, a goodbye.

    The stimulus computer listens, and never answers. Frames have no index, so a receiver that comes
    late is sent the run from its first volume.
    """

    def open(self) -> None:
        self._address = resolve_address(self.settings.host, self.settings.port)
        self._connection: socket.socket | None = None
        self._stream = bytearray()
        """The whole run so far."""
        self._bytes_sent = 0
        self._next_try = 0.0

    def awaited_signals(self) -> list[str]:
        return self.outline.signal_names if self.settings.send in ("values", "levels") else []

    def begin(self, run: BridgeRun, already_sent: bool) -> None:
        self.close()
        if self.settings.send == "motion":
            hello = _HELLO_MOTION
        else:
            extras_count = len(self._extras(VolumeRecord(0, "", {})))
            hello = _HELLO_EXTRAS + struct.pack("<i", extras_count)
        self._stream = bytearray(hello)
        self._flush()

    def add(self, run: BridgeRun, record: VolumeRecord, already_sent: bool) -> None:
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
        self._connection = None
        self._bytes_sent = 0

    def _extras(self, record: VolumeRecord) -> list[float]:
        """Return the numbers that follow the motion in a frame."""
        match self.settings.send:
            case "values":
                return [record.feedback(name)["value"] for name in self.outline.signal_names]
            case "levels":
                return [record.feedback(name)["level"] for name in self.outline.signal_names]
            case "means":
                return [record.roi_value("means", name) for name in self.outline.rois]
        return []

    def _flush(self) -> None:
        """Send what the receiver has not had yet, connecting first if need be."""
        if (began := time.monotonic()) < self._next_try:
            return
        try:
            if self._connection is None:
                self._connection = socket.create_connection(self._address, _TIMEOUT_S)
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._connection.sendall(self._stream[self._bytes_sent :])
            self._bytes_sent = len(self._stream)
        except OSError as error:
            self.close()
            # Pause for as long as this try took, or a backlog of timeouts would build up.
            now = time.monotonic()
            self._next_try = now + (now - began)
            raise UserError(
                f"cannot reach the receiver at {self.settings.host}:{self.settings.port} "
                f"({cause(error)}). It tries again with each volume"
            ) from error


def frame(values: list[float]) -> bytes:
    """Pack one volume's numbers.

    The receiver takes a frame that begins with three bytes of the goodbye for the goodbye. In such
    a frame, the first number's lowest bit is flipped.
    """
    packed = bytearray(pack_float32("<", values))
    if packed.startswith(_GOODBYE[:3]):
        packed[0] ^= 1
    return bytes(packed)


def _motion(run: BridgeRun, record: VolumeRecord) -> list[float]:
    """Return dS, dL, dP (mm), roll, pitch and yaw (degrees).

    As 3dvolreg's, they are the correction and not the movement, about the centre of the grid.
    """
    centre_voxel = (np.array(run.start["shape"]) - 1) / 2
    centre = np.array(run.start["affine"]) @ [*centre_voxel, 1]
    right, anterior, superior, _ = np.linalg.solve(record.volume["matrix"], centre) - centre
    about_right, about_anterior, about_superior = -np.degrees(record.volume["motion"][3:])
    return [superior, -right, -anterior, about_superior, -about_right, -about_anterior]


BRIDGE = AfniBridge
