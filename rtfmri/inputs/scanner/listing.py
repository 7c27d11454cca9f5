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

_FINE_TICK_S, _COARSE_TICK_S = 0.02, 2.5
"""How long a folder may change unseen after its time did. Some file systems keep times to 2 s."""
_UNTIMED_S = 10.0
"""How long to go on listing a folder that gained a file with no change of its time."""
_PER_SWEEP = 32
"""A sweep looks at this many of the newest files and folders, and as many of the others in turn."""
_SWEEPS_PER_RELIST = 25
"""Every so many sweeps, a few folders are listed whatever their times say."""


class FileStamp(NamedTuple):
    """One state of a file, as `os.stat` gives it. A file that changes gets another stamp."""

    path: str
    size: int
    modified_ns: int
    inode: int


@dataclass(frozen=True)
class FileEvent:
    """The watcher's report that a file is finished."""

    path: Path
    noticed: float
    """When it was first seen in its finished state, in seconds of the watcher's clock."""
    closed: bool = False
    """Whether its writer is known to have closed it."""
    rewritten: bool = False
    """Whether it was there before, with another size or time."""
    backlog: bool = False
    """Whether it was written while the server, or the folder, was away."""
    delayed: bool = False
    """Whether it may have been written long before it was noticed, as the server was held up."""


def stamp(path: Path | str) -> FileStamp | None:
    """Return a file's present state, or None if it has gone or is not a regular file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return FileStamp(str(path), status.st_size, status.st_mtime_ns, status.st_ino)


@dataclass
class _Folder:
    """What is known of one folder from earlier sweeps."""

    modified_ns: int = -1
    changed_at: float = 0.0
    """When its modification time was last seen to change."""
    list_until: float = 0.0
    """Until then it is listed in every sweep that visits it."""
    names: set[str] = field(default_factory=set)


class Listing:
    """Finds the new and changed files in a tree of folders, by comparing it with its last state.

    The cost of a sweep does not grow with the tree's quiet parts. A file that has been dealt with
    is called *taken*, and is not reported again unless it changes.

    Parameters
    ----------
    root
        The top of the tree, as an absolute path.
    exclude
        A folder inside it to ignore, as an absolute path.
    """

    def __init__(self, root: Path, exclude: Path | None) -> None:
        self._root = str(root)
        self._inside = os.path.join(root, "")
        self._exclude = os.path.join(exclude, "") if exclude else None
        self._taken: dict[str, int] = {}
        """The version of each taken file, by path, with the last one taken at the end."""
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
        if not path.startswith(self._inside):
            return False
        if self._exclude is not None and (path + os.sep).startswith(self._exclude):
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
        found = self._sweep_folders(now)
        # A file overwritten in place leaves no trace in its folder.
        again = list(islice(reversed(self._taken), _PER_SWEEP))
        again += _in_turn(self._files_in_turn, self._taken)
        found += filter(None, map(stamp, again))
        return [file for file in dict.fromkeys(found) if not self.is_taken(file)]

    def _sweep_folders(self, now: float) -> list[FileStamp]:
        """Visit the root, the newest folders and a few others, and return their new files."""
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
                    new = self._list(path, folder, queue)
                    found += new
                    if new and path not in changed:  # Its time cannot be relied on.
                        folder.list_until = now + _UNTIMED_S
            except FileNotFoundError:
                self._drop(path)
            except OSError:
                folder.modified_ns = -1  # A share that fails for a moment is listed again.
        if changed:
            known = changed.union(self._newest).intersection(self._folders) - {self._root}
            self._newest = heapq.nlargest(_PER_SWEEP, known, key=self._recency)
        return found

    def _recency(self, path: str) -> tuple[float, int]:
        return self._folders[path].changed_at, self._folders[path].modified_ns

    def _list(self, path: str, folder: _Folder, queue: list[str]) -> list[FileStamp]:
        """Return a folder's new files, and add its new subfolders to the `queue` of this sweep."""
        names = set(os.listdir(path))
        new = [os.path.join(path, name) for name in names - folder.names]
        if len(names) != len(folder.names) + len(new):  # Some have gone.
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
        """Forget a folder that has gone. Its files stay taken, since it may only be unmounted."""
        if path != self._root:
            del self._folders[path]
            parent, name = os.path.split(path)
            if parent in self._folders:
                self._folders[parent].names.discard(name)


def _version(file: FileStamp) -> int:
    """Return what changes when a file is written again."""
    return hash((file.size, file.modified_ns))


def _identity(file: FileStamp) -> int:
    """Return what stays the same when a file is moved to another folder."""
    return hash((os.path.basename(file.path), file.size, file.modified_ns, file.inode))


def _in_turn(waiting: deque[str], every: dict[str, int] | dict[str, _Folder]) -> list[str]:
    """Return the next few paths of `every`, going round and round. `waiting` keeps the place."""
    if not waiting:
        waiting.extend(every)
    turn = [waiting.popleft() for _ in range(min(_PER_SWEEP, len(waiting)))]
    return [path for path in turn if path in every]
