"""The bridge for scripts that receive OpenNFT's UDP stream."""

import socket
import time

from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.bridges import OpenNftSettings
from rtfmri.outputs.bridges.base import Bridge, pack_float32, resolve_address
from rtfmri.outputs.bridges.records import BridgeRun, VolumeRecord


class OpenNftBridge(Bridge[OpenNftSettings]):
    """Sends one signal's level for each volume, in OpenNFT's dialect or in pyOpenNFT's.

    OpenNFT's has a control character at each end of a run, and a time before each label and value.
    pyOpenNFT's has the values alone. The stimulus computer must listen before the run starts.
    Nothing is sent in runs that lack the signal, or for skipped volumes.
    """

    def open(self) -> None:
        self._control = self.settings.control.encode()
        self._is_classic = self.settings.dialect == "opennft"
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.connect(resolve_address(self.settings.host, self.settings.port))
        except OSError as error:
            raise UserError(f"there is no way to {self.settings.host} ({cause(error)})") from error

    def awaited_signals(self) -> list[str]:
        return [self.signal]

    def begin(self, run: BridgeRun, already_sent: bool) -> None:
        # To a receiver that has begun, a second start would be the end.
        if self._is_classic and self._has_signal(run) and not already_sent:
            self._send([self._control])

    def add(self, run: BridgeRun, record: VolumeRecord, already_sent: bool) -> None:
        if already_sent or record.index < run.start["skip"] or not self._has_signal(run):
            return
        empty, full = self.settings.range
        value = empty + record.feedback(self.signal)["level"] * (full - empty)
        if not self._is_classic:
            self._send([pack_float32(">", [value])])
            return
        usual = "BAS" if record.condition in run.start["baseline_conditions"] else "NFBREG"
        label = label_bytes(self.settings.labels.get(record.condition, usual))
        stamp = time_bytes(time.time(), self._control)
        datagrams = [stamp, label] if self.settings.send_condition else []
        datagrams += [stamp, pack_float32("<", [value])]
        self._send(datagrams)

    def end(self, run: BridgeRun) -> None:
        if self._is_classic and self._has_signal(run):
            self._send([self._control])

    def close(self) -> None:
        self._socket.close()

    def _has_signal(self, run: BridgeRun) -> bool:
        return any(signal["name"] == self.signal for signal in run.start["signals"])

    def _send(self, datagrams: list[bytes]) -> None:
        """Send every datagram, and then raise `UserError` if nobody was listening.

        A refusal tells of an earlier datagram. Dropping this one would break up the pairs.
        """
        refused = False
        for datagram in datagrams:
            try:
                self._socket.send(datagram)
            except ConnectionError:
                refused = True
                self._socket.send(datagram)
        if refused:
            raise UserError(
                f"finds nobody listening at {self.settings.host}:{self.settings.port}. "
                "Start the stimulus script before the run"
            )


def label_bytes(label: str) -> bytes:
    """Encode a label, padded if its length is a multiple of four, which would mean numbers.

    >>> label_bytes("BAS"), label_bytes("REST")
    (b'BAS', b'REST ')
    """
    encoded = label.encode()
    return encoded + b" " if len(encoded) % 4 == 0 else encoded


def time_bytes(time_s: float, control: bytes) -> bytes:
    """Pack a time so that it does not begin with the control character, which would end the run.

    A float32 has steps of 128 s at today's date, so one more makes no difference.
    """
    packed = bytearray(pack_float32("<", [time_s]))
    if packed.startswith(control):
        packed[0] += 1
    return bytes(packed)


BRIDGE = OpenNftBridge
