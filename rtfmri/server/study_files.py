"""Noticing between runs that a file of the study has changed on disk.

Events are read again. Everything else that a study names stays as it was read at the start, since
the session's references, ROIs and models rest on it, and the operator is told so.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.results import Alert, RunRole
from rtfmri.core.timeline import conditions_of
from rtfmri.inputs.study.checks import check_study_blocks
from rtfmri.inputs.study.protocols.of_study import EVENTS_SETTINGS, events_paths, read_protocols
from rtfmri.inputs.study.protocols.reading import events_files
from rtfmri.inputs.study.schema.study import StudySettings, path_settings
from rtfmri.inputs.study.study import with_protocols
from rtfmri.server.session import Session

_LOOK_EVERY_S = 0.5
_LARGEST_COMPARED_BYTES = 2**25
"""A larger file counts as changed when its time has, so that no look takes long."""
_MOST_FILES = 1024
_NOT_INPUTS = ("scanner.watch", "output.folder", "bridges.")
_OTHER_HALF = {".hdr": ".img", ".img": ".hdr", ".head": ".BRIK", ".par": ".REC"}

_Stamps = dict[Path, tuple[int, int, int] | None]
"""By file: its size, and the times of its last write and last change. None if it is missing."""


@dataclass
class _Watched:
    """The files that one setting names, as they were when they were last looked at."""

    what: str
    paths: Sequence[Path]
    stamps: _Stamps
    content: object
    """What they held at the start."""
    reported: object = None
    """The other content that the operator has been told of."""


class StudyFiles:
    """Looks at a study's files between runs, and gives the session the events as they are now.

    Parameters
    ----------
    settings : StudySettings
        Make this as soon as the study has been loaded: later changes are the ones that count.
    study_file : Path, optional
        The file that the settings came from.
    """

    def __init__(self, settings: StudySettings, study_file: Path | None = None) -> None:
        self._events = [path for paths in events_paths(settings).values() for path in paths]
        if any(path.is_fifo() or path.is_char_device() for path in self._events):
            self._events = []  # A pipe gives its content only once.
        self._read_stamps: _Stamps | None = None
        """Those of the events when they were last read. The first look reads them in any case."""
        self._last_seen: list[_Stamps] = []
        self._looked_s = -math.inf
        self._error_text: str | None = None
        named = {"The study file": [study_file]} if study_file else {}
        named |= {f"The file of {name}": paths for name, paths in _other_paths(settings)}
        self._others = []
        for what, paths in named.items():
            stamps = _stamps(_files_in(paths))
            self._others.append(_Watched(what, paths, stamps, _content(stamps)))

    def look_if_due(self, session: Session, now_s: float) -> list[Alert]:
        """While no run is in progress, deal with changes that have had time to be finished."""
        if now_s - self._looked_s < _LOOK_EVERY_S:
            return []
        self._looked_s = now_s
        seen = [self._events_stamps(), *(_stamps(_files_in(each.paths)) for each in self._others)]
        is_settled = seen == self._last_seen or not self._last_seen
        self._last_seen = seen
        if not is_settled:
            return []
        alerts = self._read_events(session, seen[0])
        for watched, stamps in zip(self._others, seen[1:], strict=True):
            alerts += _compare(watched, stamps)
        return alerts

    def look_before_run(self, session: Session) -> list[Alert]:
        """As a run begins, deal with any last change. Unless there is one, nothing is read.

        Return the alerts that belong in that run: also that its events are not the file's.
        """
        alerts = self._read_events(session, self._events_stamps())
        alerts = [alert for alert in alerts if alert.code == "events_changed"]
        if self._error_text is not None:
            alerts.append(Alert("error", "events_unusable", self._error_text))
        for watched in self._others:
            alerts += _compare(watched, _stamps(_files_in(watched.paths)))
        return alerts

    def _events_stamps(self) -> _Stamps:
        try:
            return _stamps([file for path in self._events for file in events_files(path)])
        except OSError:
            return {}

    def _read_events(self, session: Session, stamps: _Stamps) -> list[Alert]:
        if stamps == self._read_stamps or not self._events:
            return []
        self._read_stamps = stamps
        old, earlier_error, self._error_text = session.study, self._error_text, None
        try:
            protocols = read_protocols(old.settings, hide_paths=True)
            changed = [role for role in protocols if protocols[role] != old.kinds[role].protocol]
            if changed:
                new = with_protocols(old, {RunRole.TASK: old.task.protocol} | protocols)
                # The operator's ROIs give signals too, which the study file does not know.
                settings = new.settings_with(session.resources)
                check_study_blocks(settings, new.task.events, new.baseline)
                session.study = new
        except UserError as error:
            self._error_text = f"The events have changed on disk, but the old ones stay. {error}"
            if self._error_text == earlier_error:
                return []
            return [Alert("error", "events_unusable", self._error_text)]
        if earlier_error and not changed:
            return [Alert("info", "events_changed", "The events files are as they were again.")]
        alerts = []
        for role in changed:
            events = protocols[role].events
            text = (
                f"The file of {EVENTS_SETTINGS[role]} has changed, and is read again: "
                f"{len(events)} events of {', '.join(map(repr, conditions_of(events)))}."
            )
            alerts += [Alert("info", "events_changed", text), *protocols[role].alerts]
        return alerts


def _compare(watched: _Watched, stamps: _Stamps) -> list[Alert]:
    """Warn once for each new content. A file that was only saved again has none."""
    if stamps == watched.stamps:
        return []
    watched.stamps = stamps
    content = _content(stamps)
    if content == watched.content:
        watched.reported = None
        return []
    if content == watched.reported:
        return []
    watched.reported = content
    text = (
        f"{watched.what} has changed on disk. What it held at the start stays in use "
        "until the server is restarted."
    )
    return [Alert("warning", "file_changed", text)]


def _other_paths(settings: StudySettings) -> Iterator[tuple[str, list[Path]]]:
    """Yield each setting that names something to read, other than events, with its paths."""
    for name, table, key in path_settings(settings.model_dump()):
        if table[key] and not name.startswith((*_NOT_INPUTS, *EVENTS_SETTINGS.values())):
            yield name, table[key] if isinstance(table[key], list) else [table[key]]


def _files_in(paths: Sequence[Path]) -> list[Path]:
    """Return the files that are read, given some files and folders."""
    files: list[Path] = []
    for path in paths:
        try:
            inside = sorted(each for each in path.iterdir() if not each.name.startswith("."))
        except OSError:
            files.append(path)
            if other := _OTHER_HALF.get(path.suffix.lower()):
                files.append(path.with_suffix(other))
            continue
        # Of a sham recording only the messages are read, and its report may well be made anew.
        files += [each for each in inside if each.name.endswith("_messages.jsonl")] or inside
    return files[:_MOST_FILES]


def _stamps(files: Sequence[Path]) -> _Stamps:
    stamps: _Stamps = {}
    for file in files:
        try:
            status = file.stat()
            stamps[file] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError:
            stamps[file] = None
    return stamps


def _content(stamps: _Stamps) -> object:
    """Return what differs if the files' contents do."""
    present = {file: stamp for file, stamp in stamps.items() if stamp is not None}
    if sum(size for size, _, _ in present.values()) <= _LARGEST_COMPARED_BYTES:
        try:
            return {file: zlib.crc32(file.read_bytes()) for file in present if file.is_file()}
        except OSError:
            pass
    return {file: stamp[:2] for file, stamp in present.items()}
