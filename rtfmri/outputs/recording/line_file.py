"""A text file that grows by whole lines, and catches up after a disk has failed."""

import os
from contextlib import suppress
from io import FileIO
from pathlib import Path

from rtfmri.outputs.recording.writing import is_at, reopen, write_all

_CHUNK_BYTES = 2**16
"""About this much is written at a time, so that a try on a full disk costs little."""
_REMEMBERED_BYTES = 2**24
"""Up to this size the whole file stays in memory, to be saved again even if its disk has gone."""


class LineFile:
    """A file of lines that never holds half of one, and never lacks one in its middle.

    `add` only queues a line. `flush` writes the queue, and raises `OSError` if it cannot; the rest
    then waits for the next `flush`.

    Parameters
    ----------
    path : Path
        It is opened by the first `flush`.
    kept : bytes
        The start of an existing file, after which to go on.
    """

    def __init__(self, path: Path, kept: bytes = b"") -> None:
        self.path = path
        self.file: FileIO | None = None
        self._content = bytearray(kept)
        self._forgotten_bytes = 0
        """How much of the file's start is no longer in `_content`."""
        self._saved_bytes = len(kept)
        """How much of `_content` is in the file."""

    @property
    def unsaved_bytes(self) -> int:
        return len(self._content) - self._saved_bytes

    @property
    def has_moved(self) -> bool:
        """Whether `path` no longer leads to the file that is being written."""
        return self.file is not None and not is_at(self.file, self.path)

    def add(self, lines: bytes) -> None:
        """Queue whole lines, each with its line end."""
        self._content += lines

    def flush(self) -> None:
        if self.file is None:
            self.file = reopen(self.path, self._forgotten_bytes + self._saved_bytes)
        while self.unsaved_bytes:
            start = self._saved_bytes
            end = self._content.find(b"\n", start + _CHUNK_BYTES) + 1 or len(self._content)
            self.file.seek(self._forgotten_bytes + start)
            try:
                write_all(self.file, bytes(self._content[start:end]))
            except OSError:
                with suppress(OSError):  # If even this fails, the next try writes over the part.
                    self.file.truncate(self._forgotten_bytes + start)
                raise
            self._saved_bytes = end
        if self._saved_bytes > _REMEMBERED_BYTES:
            self._forgotten_bytes += self._saved_bytes
            self._content.clear()
            self._saved_bytes = 0

    def begins_like(self, path: Path) -> bool:
        """Tell whether another file is an earlier copy of this one, by its first line."""
        with path.open("rb") as file:
            line = file.readline(_CHUNK_BYTES)
        ours = self._read_start(len(line)) if self._forgotten_bytes else self._content
        return ours.startswith(line)

    def start_again(self, path: Path) -> None:
        """Have the next `flush` write the whole file at `path`."""
        self._content[:0] = self._read_start(self._forgotten_bytes)
        self._forgotten_bytes = self._saved_bytes = 0
        self.path = path
        with suppress(OSError):
            self.close()

    def close(self) -> None:
        file, self.file = self.file, None
        if file is not None:
            file.close()

    def _read_start(self, size: int) -> bytes:
        """Read from the open file, which still works after it has been deleted."""
        if self.file is None or not size:
            return b""
        try:
            self.file.seek(0, os.SEEK_SET)
            return self.file.read(size)
        except OSError:  # Its disk has gone. The gap in the messages' numbers shows the loss.
            return b""
