"""Holding on to a finished run's files, to put them back if the output folder is deleted."""

import os
from contextlib import suppress
from io import FileIO
from pathlib import Path

from rtfmri.outputs.recording.writing import is_there, write_all

_CHUNK_BYTES = 2**22
_MOST_FILES = 32
"""Of a run. A process may have as few as 256 files open."""


class FinishedRun:
    """The open files of a run that is over. A deleted file can be read for as long as it is open.

    On Windows it holds none: there, an open file could not be moved or gzipped by its owner.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[str, FileIO] = {}
        self._deleted_since_s: float | None = None
        self._wanted: list[str] = []
        """The files that are to be put back."""
        if os.name == "posix":
            with suppress(OSError):
                paths = sorted(folder.iterdir(), key=_worth_keeping, reverse=True)
                for path in paths[:_MOST_FILES]:
                    self._files[path.name] = FileIO(path)

    @property
    def is_behind(self) -> bool:
        return bool(self._wanted)

    def want_back(self) -> None:
        """Have `catch_up` put back the files that are deleted. Moved ones are safe elsewhere."""
        self._wanted = self._deleted()
        self._deleted_since_s = None
        for name in self._wanted:
            self._files[name].seek(0)

    def catch_up(self) -> None:
        """Put back some of what is wanted, in a few milliseconds. Raises `OSError`."""
        name = self._wanted[0]
        source, path = self._files[name], self.folder / name
        temporary = path.with_name(f".{name}.tmp")
        self.folder.mkdir(parents=True, exist_ok=True)
        start = source.tell()
        try:
            with FileIO(temporary, "r+" if start else "w") as copy:
                copy.seek(start)
                write_all(copy, chunk := source.read(_CHUNK_BYTES))
        except OSError:
            source.seek(start if temporary.exists() else 0)
            raise
        if len(chunk) < _CHUNK_BYTES:
            temporary.replace(path)
            self._files[name] = FileIO(path)
            source.close()
            del self._wanted[0]

    def has_been_removed(self, now_s: float, patience_s: float) -> bool:
        """Tell whether the folder has been gone for so long.

        Single files that have been deleted for so long are closed: until then they take room.
        """
        deleted, has_folder = self._deleted(), is_there(self.folder)
        if has_folder and not deleted:
            self._deleted_since_s = None
        elif self._deleted_since_s is None:
            self._deleted_since_s = now_s
        elif now_s - self._deleted_since_s >= patience_s:
            for name in deleted:
                self._files.pop(name).close()
            return not has_folder
        return False

    def close(self) -> None:
        self._wanted = []
        while self._files:
            with suppress(OSError):
                self._files.popitem()[1].close()

    def _deleted(self) -> list[str]:
        names = []
        for name, file in self._files.items():
            with suppress(OSError):  # Its disk has gone, and nothing can be read from it.
                if os.fstat(file.fileno()).st_nlink == 0:
                    names.append(name)
        return names


def _worth_keeping(path: Path) -> bool:
    """Rank the maps last, since a replay makes them again."""
    return not path.name.endswith("_statmap.nii.gz")
