"""Finding new and changed files by looking, which works where file events do not."""

import os
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from rtfmri.scanner.files import is_candidate

Signature = tuple[int, int]
"""A file's size and time of last change."""

_RECENT_S = 2.5
"""Some file systems keep times to 2 s, so a folder that has just changed may change unseen."""
_RECHECKS_PER_SWEEP = 32
_SWEEPS_PER_RELIST = 25


def signature(path: Path) -> Signature | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@dataclass
class _Folder:
    modified_ns: int = -1
    changed_at: float = 0.0
    names: set[str] = field(default_factory=set)


class Listing:
    """Remembers a tree of folders. A sweep lists only those that changed."""

    def __init__(self, root: Path, exclude: Path | None) -> None:
        self._root = root
        self._exclude = exclude
        self._folders = {root: _Folder()}
        self._rechecks: deque[Path] = deque()
        self._sweeps = 0
        self.taken: dict[Path, Signature] = {}
        """Files that have been dealt with, as they then were. The caller fills this."""

    def covers(self, path: Path) -> bool:
        """Tell whether a file is one to look at."""
        if self._exclude is not None and path.is_relative_to(self._exclude):
            return False
        parts = path.relative_to(self._root).parts if path.is_relative_to(self._root) else ()
        hidden = any(part.startswith(".") for part in parts)
        return bool(parts) and not hidden and is_candidate(path.name)

    def sweep(self, now: float) -> list[Path]:
        """Return files that are new, and any of a few taken ones that have since changed."""
        self._sweeps += 1
        turn, rest = divmod(self._sweeps, _SWEEPS_PER_RELIST)
        found: list[Path] = []
        queue = list(self._folders)
        # Some shares never update a folder's time, so each is also listed in turn.
        in_turn = queue[turn % len(queue)] if rest == 0 else None
        for path in queue:
            folder = self._folders[path]
            try:
                modified_ns = path.stat().st_mtime_ns
                if modified_ns != folder.modified_ns:
                    folder.modified_ns, folder.changed_at = modified_ns, now
                if now - folder.changed_at < _RECENT_S or path == in_turn:
                    found += self._list(path, folder, queue)
            except OSError:
                if path != self._root:
                    self._forget(path, self._folders.pop(path).names)
                    self._folders.get(path.parent, _Folder()).names.discard(path.name)
        return found + self._recheck()

    def _list(self, path: Path, folder: _Folder, queue: list[Path]) -> list[Path]:
        names = set(os.listdir(path))  # noqa: PTH208 - a Path for each old file costs too much.
        new = [path / name for name in names - folder.names]
        self._forget(path, folder.names - names)
        folder.names = names
        files = []
        for child in filter(self.covers, new):
            if child.is_file():
                files.append(child)
            elif child.is_dir() and not child.is_symlink() and child not in self._folders:
                self._folders[child] = _Folder()
                queue.append(child)
        return files

    def _forget(self, folder: Path, names: set[str]) -> None:
        for name in names:
            self.taken.pop(folder / name, None)

    def _recheck(self) -> list[Path]:
        """A file overwritten in place leaves no trace in its folder."""
        if not self._rechecks:
            self._rechecks.extend(self.taken)
        count = min(_RECHECKS_PER_SWEEP, len(self._rechecks))
        paths = [self._rechecks.popleft() for _ in range(count)]
        return [
            path for path in paths if path in self.taken and signature(path) != self.taken[path]
        ]
