"""Files that give no volume in a live scan: when to read them again, and when to report them."""

import math
from dataclasses import dataclass
from pathlib import Path

from rtfmri.core.results import Alert, Notify
from rtfmri.inputs.scanner.alerts import refusal
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import ImageFileError, SeriesSkipped

_GRACE_S = 1.0
"""How long a file may stay unreadable before that is reported. It is read again if it changes."""
_RETRY_EVERY_S = 0.05
_MAY_COMPLETE_S = 15.0
"""How long an unreadable file counts as being on its way."""


@dataclass
class _UnreadableFile:
    file: FileEvent
    error: ImageFileError
    first_tried: float
    last_tried: float
    reported: bool = False


class RefusedFiles:
    """Reports skipped series and unreadable files to the operator.

    A series is reported once. An unreadable file is first given time to become whole.
    """

    def __init__(self, namer: FileNamer, send: Notify) -> None:
        self._namer = namer
        self._send = send
        self._unreadable: dict[Path, _UnreadableFile] = {}
        self._skipped: set[tuple[str, str]] = set()
        """The key of each series that has been reported, with the reason."""
        self._put_off: dict[tuple[str, str], tuple[Alert, float]] = {}

    @property
    def expecting(self) -> bool:
        """Whether a file may yet become whole."""
        return bool(self._unreadable)

    def add_skipped(self, path: Path, error: SeriesSkipped, not_before: float = -math.inf) -> None:
        """Report the series of a file that is not wanted, unless that has been done.

        With a time `not_before`, it is left to `report`, and may yet be dropped.
        """
        self.forget(path)
        key = (error.series, str(error))
        if key in self._skipped:
            return
        alert = refusal(error, self._namer.name(path))
        if not_before > -math.inf:
            self._put_off.setdefault(key, (alert, not_before))
        else:
            self._skipped.add(key)
            self._send(alert)

    def drop_put_off(self) -> None:
        """Say nothing of the skipped series that wait to be reported."""
        self._put_off.clear()

    def add_unreadable(self, file: FileEvent, error: ImageFileError, now: float) -> None:
        """Note a failure to read a file. Its time of grace starts anew if it has changed."""
        earlier = self._unreadable.get(file.path)
        first_tried = earlier.first_tried if earlier and earlier.file is file else now
        self._unreadable[file.path] = _UnreadableFile(file, error, first_tried, now)

    def forget(self, path: Path) -> None:
        """Stop counting a file as unreadable."""
        self._unreadable.pop(path, None)

    def to_retry(self, now: float) -> list[FileEvent]:
        """Return files that were locked, and, as a change can go unseen, those due for a report."""
        files = []
        for each in self._unreadable.values():
            if each.reported or now - each.last_tried < _RETRY_EVERY_S:
                continue
            was_locked = isinstance(each.error.__cause__, OSError)
            if was_locked or now - each.first_tried >= _GRACE_S:
                files.append(each.file)
        return files

    def report(self, now: float) -> None:
        """Report the files whose time of grace is over."""
        for key, (alert, not_before) in list(self._put_off.items()):
            if now >= not_before:
                del self._put_off[key]
                if key not in self._skipped:
                    self._skipped.add(key)
                    self._send(alert)
        for path, each in list(self._unreadable.items()):
            if not each.reported and now - each.first_tried >= _GRACE_S:
                each.reported = True
                if path.exists():
                    self._send(refusal(each.error, self._namer.name(path)))
                else:  # It was a temporary file, since renamed.
                    self.forget(path)
            if now - each.first_tried >= _MAY_COMPLETE_S:
                self.forget(path)
