"""The bridge for scripts that were written for Pyneal's results server."""

import re
import socket
import time

from rtfmri.core.messages import Message, encode
from rtfmri.inputs.study.schema.bridges import PynealSettings
from rtfmri.outputs.bridges.listening import POLL_PAUSE_S, ListeningBridge

_TIMEOUT_S = 5.0
_INDEX = re.compile(rb"[\s\0]*(\d+)[\s\0]*")


class PynealBridge(ListeningBridge[PynealSettings]):
    """Takes a volume's index, answers with a line of JSON, and closes the connection."""

    def serve_connection(self, connection: socket.socket) -> None:
        connection.settimeout(_TIMEOUT_S)
        # Clients neither end their request nor half-close, so there is nothing to wait for.
        request = _INDEX.fullmatch(connection.recv(1024))
        results = self._results(int(request[1])) if request else {}
        if not results:
            time.sleep(POLL_PAUSE_S)
        connection.sendall(encode(results | {"foundResults": bool(results)}) + b"\n")

    def _results(self, index: int) -> Message:
        """Return a volume's results, or nothing if it has not come yet."""
        run = self.run
        if run is None or index >= len(run.records):
            return {}
        record = run.records[index]
        summary = record.summary(self.outline.signal_names)
        results = dict(summary["values"])
        if self.outline.rois:  # Pyneal's own two analyses give the mean of its one mask.
            mean = round(record.roi_value("means", self.outline.rois[0]), 2)
            results |= {"average": mean, "weightedAverage": mean}
        return results | summary


BRIDGE = PynealBridge
