"""What a restarted server needs beyond the recordings. docs/recovery.md describes the file."""

import itertools
import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from io import FileIO
from pathlib import Path
from typing import Any

from rtfmri.core.image import Grid, Series
from rtfmri.core.limits import MAX_JOURNAL_BYTES
from rtfmri.inputs.scanner.listing import FileStamp
from rtfmri.inputs.scanner.volume_file import digest
from rtfmri.outputs.recording.reading import whole_lines
from rtfmri.outputs.recording.writing import is_at, reopen, write_all, write_atomically

JOURNAL_VERSION = 3
_WITHDRAWN = b'{"withdrawn":true}'
_TOUCH_EVERY_S = 30.0


class JournalWithdrawn(Exception):
    """The server was killed while it could not save, or after it had lost something."""


@dataclass(frozen=True)
class ServerIdentity:
    """Which life of the server this is."""

    stream: str
    started: float

    def mark(self, file: FileStamp) -> str:
        """Names may hold patient details, so only a salted digest is kept."""
        return digest(self.stream, file.path, file.size, file.modified_ns)


@dataclass
class JournalEntries:
    """A journal as read."""

    identity: ServerIdentity
    age_s: float
    study: dict[str, str] = field(default_factory=dict)
    """A digest of each of its settings, by name."""
    listed: bool = False
    """False if the server never saw the export folder, and so never noted its old files."""
    files: set[str] = field(default_factory=set)
    runs: dict[int, tuple[str, Series]] = field(default_factory=dict)
    """Folder and series, by the run's place in the life of the server."""
    messages: list[bytes] = field(default_factory=list)
    """Those between runs."""
    sessions: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    """The session after each change, with the ``seq`` of the message that announces the change."""
    ended_before: int = 0
    """How many of the runs do not count towards ``--runs``."""
    superseded: bool = False
    """Whether a server with other settings has recorded a run of its own since."""


def journal_path(out: Path, port: int) -> Path:
    """No two living servers share a port, so whoever holds the port owns the journal."""
    return out / f".server-{port}.journal"


def set_aside(path: Path) -> Path:
    """Keep a journal while a server with other settings has the port, and return its new path."""
    taken = {each.name for each in journals_set_aside(path)}
    names = (f"{path.name}-{number}" for number in itertools.count(1))
    return path.replace(path.with_name(next(name for name in names if name not in taken)))


def supersede(path: Path) -> None:
    """Note in a journal that has been set aside that its server is not to be continued."""
    whole = path.read_bytes().rpartition(b"\n")[0]
    write_atomically(path, whole + b'\n{"superseded":true}\n')


def journals_set_aside(path: Path) -> list[Path]:
    """Return what `set_aside` has kept of the journals at `path`, the newest first."""
    kept = path.parent.glob(f"{path.name}-*")
    return sorted(kept, key=lambda each: each.stat().st_mtime_ns, reverse=True)


def read_journal(path: Path) -> JournalEntries | None:
    """Read a journal, if there is one.

    Raises `JournalWithdrawn`, or `OSError`, `ValueError`, `KeyError` or `TypeError` if it is
    damaged.
    """
    lines = whole_lines(path)
    if not lines:
        return None
    if lines[0] == _WITHDRAWN:
        raise JournalWithdrawn
    head = json.loads(lines[0])
    if (version := head.pop("journal_version")) != JOURNAL_VERSION:
        raise ValueError(f"it has format version {version}")
    entries = JournalEntries(ServerIdentity(**head), time.time() - path.stat().st_mtime)
    for line in lines[1:]:
        entry = json.loads(line)
        if "seq" in entry:
            entries.messages.append(line)
        elif "files" in entry:
            entries.listed = True
            entries.files.update(entry["files"])
        elif "session" in entry:
            entries.sessions.append((entry["as_of"], entry["session"]))
        elif "superseded" in entry:
            entries.superseded = True
        elif "study" in entry:
            entries.study = entry["study"]
        elif "ended_before" in entry:
            entries.ended_before = entry["ended_before"]
        else:
            entries.runs[entry["place"]] = (entry["folder"], _series(entry["series"]))
    return entries


class Journal:
    """The file in which a running server notes what a restart would need.

    A journal that is behind the recordings, or ahead of them, would mislead a restart. So while
    anything cannot be saved it is withdrawn, and grows only in memory. `rewrite` brings it back.

    Attributes
    ----------
    error : OSError or None
        Why it withdrew itself, until someone has taken note of that.
    series_key : str or None
        That of the last run to be added.
    """

    def __init__(self, path: Path, identity: ServerIdentity, *, resume: bool) -> None:
        self.path = path
        self.identity = identity
        self.error: OSError | None = None
        self.series_key: str | None = None
        self._touched = 0.0
        self._file: FileIO | None = None
        self._content: bytearray | None = bytearray()
        """None once the journal has been given up."""
        self._is_outdated = False
        """Whether the file on disk could not be withdrawn."""
        try:
            if resume:
                content = path.read_bytes()
                self._content += content[: content.rfind(b"\n") + 1]
            self._file = reopen(path, len(self._content))
        except OSError as error:
            self.error = error
            if resume and not self._content:
                self._content = None
            self._is_outdated = True
        if not resume:
            self._append({"journal_version": JOURNAL_VERSION, **asdict(identity)})

    @property
    def kept(self) -> bool:
        """Whether the file is up to date."""
        return self._file is not None

    @property
    def has_moved(self) -> bool:
        """Whether the file has been deleted, moved or unmounted."""
        return self._file is not None and not is_at(self._file, self.path)

    def add_files(self, files: Iterable[FileStamp]) -> None:
        """Note files of the export folder that need not be read again."""
        self._append({"files": [self.identity.mark(file) for file in files]})

    def add_run(self, place: int, folder: str, series: Series) -> None:
        """Note a run that begins. Its `place` counts from 1, from the server's first start."""
        self.series_key = series.key
        grid = {"shape": series.grid.shape, "affine": series.grid.affine.tolist()}
        self._append({"place": place, "folder": folder, "series": vars(series) | {"grid": grid}})

    def add_session(self, state: dict[str, Any], as_of: int) -> None:
        """Store the session. It counts only once the message numbered `as_of` is recorded."""
        self._append({"session": state, "as_of": as_of})

    def add_study(self, digests: dict[str, str]) -> None:
        """Note a digest of each setting, at each start."""
        self._append({"study": digests})

    def count_runs_anew(self, ended_before: int) -> None:
        """Note that so many runs do not count towards ``--runs``."""
        self._append({"ended_before": ended_before})

    def add_line(self, line: bytes) -> None:
        """Append encoded JSON, such as a message that belongs to no run."""
        if self._content is None:
            return
        self._content += line + b"\n"
        if len(self._content) > MAX_JOURNAL_BYTES:
            self.give_up()
        try:
            if self._file is not None:
                write_all(self._file, line + b"\n")
        except OSError as error:
            self.error = error
            self.withdraw()

    def touch(self, now: float) -> None:
        """Keep the file's time as that at which the server was last alive."""
        if self.kept and now - self._touched >= _TOUCH_EVERY_S:
            self._touched = now
            with suppress(OSError):
                os.utime(self.path)

    def withdraw(self) -> None:
        """Leave only a note that this server cannot be continued.

        A read-only disk allows not even that, so call this again until `rewrite` succeeds.
        """
        file, self._file = self._file, None
        if file is None and not self._is_outdated:
            return
        try:
            with file or FileIO(self.path, "r+") as opened:
                opened.truncate(opened.seek(0))
                self._is_outdated = False
                write_all(opened, _WITHDRAWN + b"\n")
        except OSError:
            self._is_outdated = True

    def rewrite(self) -> None:
        """Bring a withdrawn journal back, unless it has been given up. Raises `OSError`."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._content is None:
            write_atomically(self.path, _WITHDRAWN + b"\n")
        elif self._file is None:
            write_atomically(self.path, bytes(self._content))
            self._is_outdated = True  # Should it not open.
            self._file = reopen(self.path, len(self._content))
        self._is_outdated = False

    def give_up(self) -> None:
        """Withdraw the journal for good, since the runs can no longer be rebuilt from the disk."""
        self._content = None
        self.withdraw()

    def discard(self) -> None:
        """Remove the file, so that the next start is a fresh one."""
        self._content = None
        file, self._file = self._file, None
        with suppress(OSError):
            if file is not None:
                with file:
                    file.truncate(0)  # Its folder may not allow it to be removed.
        with suppress(OSError):
            self.path.unlink()

    def _append(self, entry: dict[str, Any]) -> None:
        self.add_line(json.dumps(entry, separators=(",", ":")).encode())


def _series(fields: dict[str, Any]) -> Series:
    tuples = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    fields = {**fields, **tuples, "grid": Grid(**fields["grid"])}
    return Series(**fields)
