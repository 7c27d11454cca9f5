"""Telling the operator about files that give no volume."""

from dataclasses import dataclass
from pathlib import Path

from rtfmri.core.messages import Message, Send, alert
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import ImageFileError, IncompleteFile, SeriesSkipped

_GRACE_S = 1.0
"""How long a file may stay unreadable before that is reported. It is read again if it changes."""
_RETRY_S = 0.05
_MAY_COMPLETE_S = 15.0


def refusal(error: ImageFileError | SeriesSkipped, name: str) -> Message:
    """`name` is that of the file, or of one of the series' files."""
    if isinstance(error, SeriesSkipped | IncompleteFile):
        name = f"{name} and those like it" if error.number is None else f"series {error.number}"
    if isinstance(error, SeriesSkipped):
        return alert("info", "series_skipped", f"Skipped {name}: {error}.")
    if isinstance(error, IncompleteFile):
        return alert("warning", "volume_incomplete", f"A volume of {name} is not whole: {error}.")
    return alert("warning", "unreadable_file", f"Cannot read {name}: {error}.")


@dataclass
class _Refused:
    file: FileEvent
    error: ImageFileError
    since: float
    tried: float
    reported: bool = False


class Refusals:
    """A series is reported once. An unreadable file is first given time to become whole."""

    def __init__(self, namer: FileNamer, send: Send) -> None:
        self._namer = namer
        self._send = send
        self._files: dict[Path, _Refused] = {}
        self._series: set[tuple[str, str]] = set()

    @property
    def hoping(self) -> bool:
        """Whether a file may yet become whole."""
        return bool(self._files)

    def skip(self, path: Path, error: SeriesSkipped) -> None:
        self.clear(path)
        if (error.series, str(error)) not in self._series:
            self._series.add((error.series, str(error)))
            self._send(refusal(error, self._namer.name(path)))

    def add(self, file: FileEvent, error: ImageFileError, now: float) -> None:
        earlier = self._files.get(file.path)
        since = earlier.since if earlier and earlier.file is file else now
        self._files[file.path] = _Refused(file, error, since, now)

    def clear(self, path: Path) -> None:
        self._files.pop(path, None)

    def to_retry(self, now: float) -> list[FileEvent]:
        """Return files that were locked, and, as a change can go unseen, those due for a report."""
        return [
            each.file
            for each in self._files.values()
            if not each.reported
            and now - each.tried >= _RETRY_S
            and (isinstance(each.error.__cause__, OSError) or now - each.since >= _GRACE_S)
        ]

    def report(self, now: float) -> None:
        for path, each in list(self._files.items()):
            if not each.reported and now - each.since >= _GRACE_S:
                each.reported = True
                if path.exists():
                    self._send(refusal(each.error, self._namer.name(path)))
                else:  # It was a temporary file, since renamed.
                    self.clear(path)
            if now - each.since >= _MAY_COMPLETE_S:
                self.clear(path)
