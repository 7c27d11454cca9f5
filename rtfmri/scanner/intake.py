"""From finished files to volumes, with patience for files that are not whole yet."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtfmri.messages import Send
from rtfmri.scanner.assembly import Assembler
from rtfmri.scanner.contents import Unreadable, Unwanted
from rtfmri.scanner.files import FileReader
from rtfmri.scanner.numbering import Numbering
from rtfmri.scanner.stored import refusal
from rtfmri.scanner.watcher import Finished
from rtfmri.volume import Image, Volume

_GRACE_S = 1.0
"""How long a file may stay unreadable before that is reported. It is read again if it changes."""
_RETRY_S = 0.05


@dataclass
class _Refused:
    error: Unreadable | Unwanted
    since: float
    tried: float


class Intake:
    """Reads files and hands their volumes to an assembler."""

    def __init__(self, assembler: Assembler, send: Send, *, by_arrival: bool) -> None:
        self._assembler = assembler
        self._send = send
        self._reader = FileReader()
        self._numbering = Numbering(by_arrival=by_arrival, has_ended=assembler.has_ended)
        self._by_arrival = by_arrival
        self._last_image: Image | None = None
        self._refused: dict[Path, _Refused] = {}
        self._reported_series: set[tuple[str, str]] = set()

    def take(self, file: Finished, now: float) -> None:
        """Read one file."""
        try:
            contents = self._reader.read(file.path)
            images = list(self._reader.images(contents))
        except (Unreadable, Unwanted) as error:
            self._refused[file.path] = _Refused(error, file.noticed, now)
            self._numbering.reserve(file.path)
            return
        self._refused.pop(file.path, None)
        if self._by_arrival and contents.index is None:
            earlier, self._last_image = self._last_image, images[0]
            if earlier is not None and np.array_equal(earlier, images[0], equal_nan=True):
                return  # With no index to go by, only its content shows a repeat.
        series, first = self._numbering.place(file.path, contents)
        for index, image in enumerate(images, first):
            self._assembler.add(Volume(series, index, image), file.noticed)
        if contents.count > 1:
            self._assembler.end_run("complete")

    def tick(self, now: float) -> None:
        """Try again files that were locked, and report those whose time is up."""
        for path, refused in list(self._refused.items()):
            if now - refused.since >= _GRACE_S:
                self._report(path)
            elif isinstance(refused.error.__cause__, OSError) and now - refused.tried >= _RETRY_S:
                self.take(Finished(path, refused.since), now)

    def report_all(self) -> None:
        """Report every file that is still refused."""
        for path in list(self._refused):
            self._report(path)

    def _report(self, path: Path) -> None:
        error = self._refused.pop(path).error
        if isinstance(error, Unwanted):
            if (error.series, str(error)) in self._reported_series:
                return
            self._reported_series.add((error.series, str(error)))
        elif not path.exists():
            return  # It was a temporary file, since renamed.
        self._send(refusal(error, self._reader.namer.name(path)))
