"""Pyneal's results server: a volume's index in, a line of JSON out, and the connection closes."""

import re
import socket
import time

from rtfmri.core.messages import Message, encode
from rtfmri.inputs.study.schema.bridges import PynealSettings
from rtfmri.outputs.bridges.listening import PAUSE_S, ListeningBridge

_PATIENCE_S = 5.0
_INDEX = re.compile(rb"[\s\0]*(\d+)[\s\0]*")


class PynealBridge(ListeningBridge[PynealSettings]):
    def converse(self, connection: socket.socket) -> None:
        connection.settimeout(_PATIENCE_S)
        # Clients neither end their request nor half-close, so there is nothing to wait for.
        request = _INDEX.fullmatch(connection.recv(1024))
        results = self._results(int(request[1])) if request else {}
        if not results:
            time.sleep(PAUSE_S)
        connection.sendall(encode(results | {"foundResults": bool(results)}) + b"\n")

    def _results(self, index: int) -> Message:
        run, outline = self.run, self.outline
        if run is None or index >= len(run.records):
            return {}
        record = run.records[index]
        summary = record.summary(outline.names)
        means = [round(record.of_roi("means", name), 2) for name in outline.rois[:1]]
        pyneals = {key: mean for key in ("average", "weightedAverage") for mean in means}
        return summary["values"] | pyneals | summary
