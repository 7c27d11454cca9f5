"""Reading back what a server recorded, up to the moment at which it was killed."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

from rtfmri.core.image import Series, Volume
from rtfmri.core.messages import Message
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.writing import read_volume, volumes_in


def whole_lines(path: Path) -> list[bytes]:
    """Return a file's lines, without a last one that was cut off; none if it does not exist."""
    return path.read_bytes().split(b"\n")[:-1] if path.exists() else []


class RecordedRun:
    """Any of a run's files may be missing yet. Methods raise `OSError` or `ValueError`."""

    def __init__(self, files: RunFiles, series: Series) -> None:
        self.files = files
        self.series = series
        self.lines = whole_lines(files[layout.MESSAGES])
        self.first_seq: float = json.loads(self.lines[0])["seq"] if self.lines else math.inf
        self.last: Message = json.loads(self.lines[-1]) if self.lines else {}
        self.finished = self.last.get("type") == "run_end"
        self.count = volumes_in(files[layout.BOLD], series.grid)
        sidecar = files[layout.SIDECAR]
        fields = json.loads(sidecar.read_bytes()) if sidecar.exists() else {}
        self.missing = {index for index in fields.get("MissingVolumes", ()) if index < self.count}
        self.late: set[int] = set(fields.get("LateVolumes", ()))

    def messages(self) -> Iterator[Message]:
        return map(json.loads, self.lines)

    def true_lines(self) -> list[bytes]:
        """Return the true results behind sham messages, without any whose message was not sent."""
        lines = whole_lines(self.files[layout.TRUE_MESSAGES])
        return [line for line in lines if json.loads(line)["seq"] <= self.last.get("seq", 0)]

    def volumes(self) -> Iterator[Volume]:
        """Yield the volumes that came, late ones too."""
        if self.count:
            with self.files[layout.BOLD].open("rb", buffering=0) as file:
                for index in range(self.count):
                    if index not in self.missing:
                        yield Volume(self.series, index, read_volume(file, self.series.grid, index))
