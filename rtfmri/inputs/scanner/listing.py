"""Finding new and changed files by looking, which works where file events do not.

Paths are plain text here: an export folder may hold a million files.
"""

import heapq
import os
import stat
from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rtfmri.inputs.scanner.reader import is_candidate

_FINE_TICK_S, _COARSE_TICK_S, _UNTIMED_S = 0.02, 2.5, 10.0
"""How long a folder may change unseen after its time did. Some file systems keep times to 2 s."""
_PER_SWEEP = 32
"""A sweep looks at this many of the newest files and folders, and as many of the others in turn."""
_SWEEPS_PER_RELIST = 25


class FileStamp(NamedTuple):
    """One state of a file."""

    path: str
    size: int
    modified_ns: int
    inode: int


@dataclass(frozen=True)
class FileEvent:
    """A file, and when (by `time.monotonic`) it was first seen in its finished state."""

    path: Path
    noticed: float
    closed: bool = False
    """Whether its writer is known to have closed it."""
    rewritten: bool = False
    """Whether it was there before, with another size or time."""
    backlog: bool = False
    """Whether it was written while the server, or the folder, was away."""


def stamp(path: Path | str) -> FileStamp | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    regular = stat.S_ISREG(status.st_mode)
    return (
        FileStamp(str(path), status.st_size, status.st_mtime_ns, status.st_ino) if regular else None
    )


@dataclass
class _Folder:
    modified_ns: int = -1
    changed_at: float = 0.0
    list_until: float = 0.0
    names: set[str] = field(default_factory=set)


class Listing:
    """Remembers a tree of folders. The cost of a sweep does not grow with its quiet parts."""

    def __init__(self, root: Path, exclude: Path | None) -> None:
        self._root = str(root)
        self._inside = os.path.join(root, "")
        self._exclude = exclude and os.path.join(exclude, "")
        self._taken: dict[str, int] = {}
        self._identities: set[int] = set()
        self.moved: list[FileStamp] = []
        """Taken files that have turned up in another folder. The caller empties this."""
        self._files_in_turn: deque[str] = deque()
        self.reset()

    def reset(self) -> None:
        """List everything again, as after a remount. What was taken stays taken."""
        self._folders = {self._root: _Folder()}
        self._newest: list[str] = []
        self._folders_in_turn: deque[str] = deque()
        self._sweeps = 0

    def covers(self, path: str) -> bool:
        """Tell whether a file is one to look at."""
        if not path.startswith(self._inside) or (path + os.sep).startswith(self._exclude or "\0"):
            return False
        hidden = f"{os.sep}." in path[len(self._inside) - 1 :]
        return not hidden and is_candidate(os.path.basename(path))

    def is_taken(self, file: FileStamp) -> bool:
        """Tell whether a file has been dealt with as it now is, here or before it was moved."""
        if self._taken.get(file.path) == _version(file):
            return True
        if file.path in self._taken or _identity(file) not in self._identities:
            return False
        self.take(file)
        self.moved.append(file)
        return True

    def take(self, file: FileStamp) -> bool:
        """Note that a file has been dealt with, as it now is. Tell whether it was known."""
        known = self._taken.pop(file.path, None) is not None
        self._taken[file.path] = _version(file)
        self._identities.add(_identity(file))
        return known

    def sweep(self, now: float) -> list[FileStamp]:
        """Return files that are new, and any of a few taken ones that have since changed."""
        self._sweeps += 1
        turn, rest = divmod(self._sweeps, _SWEEPS_PER_RELIST)
        active = [self._root, *self._newest]
        # Some shares never update a folder's time, so each is also listed in turn.
        forced = [*active[:2], active[turn % len(active)]] if rest == 0 else []
        queue = list(dict.fromkeys([*active, *_in_turn(self._folders_in_turn, self._folders)]))
        found: list[FileStamp] = []
        changed = set()
        for path in queue:
            if (folder := self._folders.get(path)) is None:
                continue
            try:
                modified_ns = os.stat(path).st_mtime_ns
                if modified_ns != folder.modified_ns:
                    coarse = modified_ns % 10**7 == 0
                    folder.modified_ns = modified_ns
                    folder.changed_at = now if self._sweeps > 1 else 0.0
                    folder.list_until = now + (_COARSE_TICK_S if coarse else _FINE_TICK_S)
                    changed.add(path)
                if now < folder.list_until or path in forced:
                    found += (new := self._list(path, folder, queue))
                    if new and path not in changed:  # Its time cannot be relied on.
                        folder.list_until = now + _UNTIMED_S
            except FileNotFoundError:
                self._drop(path)
            except OSError:
                folder.modified_ns = -1  # A share that fails for a moment is listed again.
        if changed:
            known = changed.union(self._newest).intersection(self._folders) - {self._root}
            self._newest = heapq.nlargest(_PER_SWEEP, known, key=self._recency)
        # A file overwritten in place leaves no trace in its folder.
        again = [*islice(reversed(self._taken), _PER_SWEEP)]
        again += _in_turn(self._files_in_turn, self._taken)
        found += filter(None, map(stamp, again))
        return [file for file in dict.fromkeys(found) if not self.is_taken(file)]

    def _recency(self, path: str) -> tuple[float, int]:
        return self._folders[path].changed_at, self._folders[path].modified_ns

    def _list(self, path: str, folder: _Folder, queue: list[str]) -> list[FileStamp]:
        names = set(os.listdir(path))
        new = [os.path.join(path, name) for name in names - folder.names]
        if len(names) != len(folder.names) + len(new):
            for name in folder.names - names:
                self._taken.pop(os.path.join(path, name), None)
        folder.names = names
        files = []
        for child in filter(self.covers, new):
            if file := stamp(child):
                files.append(file)
            elif os.path.isdir(child) and not os.path.islink(child):
                self._folders.setdefault(child, _Folder())
                queue.append(child)
        return files

    def _drop(self, path: str) -> None:
        """The files of a folder that has gone stay taken, since it may only be unmounted."""
        if path != self._root:
            del self._folders[path]
            parent, name = os.path.split(path)
            self._folders.get(parent, _Folder()).names.discard(name)


def _version(file: FileStamp) -> int:
    return hash((file.size, file.modified_ns))


def _identity(file: FileStamp) -> int:
    """Return what stays the same when a file is moved to another folder."""
    return hash((os.path.basename(file.path), file.size, file.modified_ns, file.inode))


def _in_turn(waiting: deque[str], every: dict[str, int] | dict[str, _Folder]) -> list[str]:
    if not waiting:
        waiting.extend(every)
    turn = [waiting.popleft() for _ in range(min(_PER_SWEEP, len(waiting)))]
    return [path for path in turn if path in every]
