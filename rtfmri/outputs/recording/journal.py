"""What a restarted server needs beyond the recordings. docs/recovery.md describes the file."""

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
from rtfmri.inputs.scanner.listing import FileStamp
from rtfmri.inputs.scanner.volume_file import digest
from rtfmri.outputs.recording.reading import whole_lines
from rtfmri.outputs.recording.writing import write_all

JOURNAL_VERSION = 2
_TOUCH_EVERY_S = 30.0


@dataclass(frozen=True)
class ServerIdentity:
    """Which life of the server this is, and a digest of what it was told to do."""

    stream: str
    started: float
    command: str

    def mark(self, file: FileStamp) -> str:
        """Names may hold patient details, so only a salted digest is kept."""
        return digest(self.stream, file.path, file.size, file.modified_ns)


@dataclass
class JournalEntries:
    """A journal as read."""

    identity: ServerIdentity
    age_s: float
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


def journal_path(out: Path, port: int) -> Path:
    """No two living servers share a port, so whoever holds the port owns the journal."""
    return out / f".server-{port}.journal"


def read_journal(path: Path) -> JournalEntries | None:
    """Read a journal, if there is one.

    Raises `OSError`, `ValueError`, `KeyError` or `TypeError` if it is damaged.
    """
    lines = whole_lines(path)
    if not lines:
        return None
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
        elif "ended_before" in entry:
            entries.ended_before = entry["ended_before"]
        else:
            entries.runs[entry["place"]] = (entry["folder"], _series(entry["series"]))
    return entries


class Journal:
    """The file in which a running server notes what a restart would need.

    It only appends. If it cannot, it removes the file: a journal with a hole would mislead.
    """

    def __init__(self, path: Path, identity: ServerIdentity, *, resume: bool) -> None:
        self._path = path
        self.identity = identity
        self._touched = 0.0
        self._file: FileIO | None = None
        try:
            self._file = FileIO(path, "r+" if resume else "w")
            self._file.truncate(self._file.seek(path.read_bytes().rfind(b"\n") + 1))
        except OSError:
            self.discard()
        if not resume:
            self._append({"journal_version": JOURNAL_VERSION, **asdict(identity)})

    @property
    def kept(self) -> bool:
        return self._file is not None

    def add_files(self, files: Iterable[FileStamp]) -> None:
        """Note files of the export folder that need not be read again."""
        self._append({"files": [self.identity.mark(file) for file in files]})

    def add_run(self, place: int, folder: str, series: Series) -> None:
        """Note a run that begins. Its `place` counts from 1, from the server's first start."""
        grid = {"shape": series.grid.shape, "affine": series.grid.affine.tolist()}
        self._append({"place": place, "folder": folder, "series": vars(series) | {"grid": grid}})

    def add_session(self, state: dict[str, Any], as_of: int) -> None:
        """Store the session. It counts only once the message numbered `as_of` is recorded."""
        self._append({"session": state, "as_of": as_of})

    def count_runs_anew(self, ended_before: int) -> None:
        """Note that so many runs do not count towards ``--runs``."""
        self._append({"ended_before": ended_before})

    def add_line(self, line: bytes) -> None:
        """Append encoded JSON, such as a message that belongs to no run."""
        try:
            if self._file is not None:
                write_all(self._file, line + b"\n")
        except OSError:
            self.discard()

    def touch(self, now: float) -> None:
        """Keep the file's time as that at which the server was last alive."""
        if self.kept and now - self._touched >= _TOUCH_EVERY_S:
            self._touched = now
            with suppress(OSError):
                os.utime(self._path)

    def discard(self) -> None:
        """Remove the file, so that the next start is a fresh one."""
        file, self._file = self._file, None
        with suppress(OSError):
            if file is not None:
                file.close()
            self._path.unlink()

    def _append(self, entry: dict[str, Any]) -> None:
        self.add_line(json.dumps(entry, separators=(",", ":")).encode())


def _series(fields: dict[str, Any]) -> Series:
    tuples = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    fields = {**fields, **tuples, "grid": Grid(**fields["grid"])}
    return Series(**fields)
