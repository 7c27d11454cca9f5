"""OpenNFT's UDP stream. The stimulus computer listens, and must do so before the run."""

import socket
import time

from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.bridges import OpenNftSettings
from rtfmri.outputs.bridges.base import Bridge, address_of, float32s
from rtfmri.outputs.bridges.run import BridgeRun, VolumeRecord


class OpenNftBridge(Bridge[OpenNftSettings]):
    """It is silent in runs that lack its signal, and for skipped volumes."""

    def open(self) -> None:
        self._control = self.settings.control.encode()
        self._is_classic = self.settings.dialect == "opennft"
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.connect(address_of(self.settings.host, self.settings.port))
        except OSError as error:
            raise UserError(f"there is no way to {self.settings.host} ({cause(error)})") from error

    def awaited_signals(self) -> list[str]:
        return [self.signal]

    def begin(self, run: BridgeRun, old: bool) -> None:
        # To a receiver that has begun, a second start would be the end.
        if self._is_classic and self._has_signal(run) and not old:
            self._send([self._control])

    def add(self, run: BridgeRun, record: VolumeRecord, old: bool) -> None:
        if old or record.index < run.start["skip"] or not self._has_signal(run):
            return
        empty, full = self.settings.range
        value = empty + record.feedback(self.signal)["level"] * (full - empty)
        if not self._is_classic:
            self._send([float32s(">", [value])])
            return
        usual = "BAS" if record.condition in run.start["baseline_conditions"] else "NFBREG"
        label = label_bytes(self.settings.labels.get(record.condition, usual))
        payloads = [label] * self.settings.send_condition + [float32s("<", [value])]
        stamp = time_bytes(time.time(), self._control)
        self._send([datagram for payload in payloads for datagram in (stamp, payload)])

    def end(self, run: BridgeRun) -> None:
        if self._is_classic and self._has_signal(run):
            self._send([self._control])

    def close(self) -> None:
        self._socket.close()

    def _has_signal(self, run: BridgeRun) -> bool:
        return any(signal["name"] == self.signal for signal in run.start["signals"])

    def _send(self, datagrams: list[bytes]) -> None:
        """A refusal tells of an earlier datagram. Dropping this one would break up the pairs."""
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
    """The receiver reads any datagram whose length is a multiple of four as numbers.

    >>> label_bytes("BAS"), label_bytes("REST")
    (b'BAS', b'REST ')
    """
    encoded = label.encode()
    return encoded + b" " * (len(encoded) % 4 == 0)


def time_bytes(time_s: float, control: bytes) -> bytes:
    """The receiver takes a time that begins with the control character for the end of the run.

    A float32 has steps of 128 s at today's date, so one more makes no difference.
    """
    packed = float32s("<", [time_s])
    return bytes([packed[0] + packed.startswith(control)]) + packed[1:]
