"""Carrying on where a killed server left off. docs/recovery.md says what a user can expect."""

import json
import math
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Series, SpatialImage
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, EndReason
from rtfmri.core.timing import Clock
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.listing import FileStamp
from rtfmri.inputs.scanner.ordering import checksum
from rtfmri.inputs.scanner.volume_file import digest
from rtfmri.inputs.study.resources import Resources
from rtfmri.inputs.study.schema.study import without_paths
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.net.publisher import Stream
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.journal import (
    Journal,
    JournalEntries,
    ServerIdentity,
    journal_path,
    read_journal,
)
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import Recording
from rtfmri.server.runner import Runner
from rtfmri.server.session import SessionState

_LONGEST_ABSENCE_S = 15 * 60
"""After longer, someone else may be in the scanner, and must not be given this person's model."""
_REMEMBERED_RUNS = 2
"""Files of the last runs may not have been noted as used."""

_LoadedSession = tuple[SessionState, Resources]


@dataclass
class _EarlierRun:
    """A run of the killed server."""

    recording: Recording
    series: Series
    session: _LoadedSession | None = None
    """As it was when the run began, if the run must be analysed again."""


class Recovery:
    """Reads what the last server on this port left in the output folder, and restores it.

    Making it changes nothing on the disk. If that server can be continued, call `restore`.

    Attributes
    ----------
    entries : JournalEntries or None
        That server's journal, if it can be continued.
    alerts : list of Alert
        Why it cannot.
    history : list of dict
        Every message that it sent, in order.
    stream : Stream
        The same, as clients can ask for it.
    """

    def __init__(self, study: Study, out: Path) -> None:
        self.entries: JournalEntries | None = None
        self.alerts: list[Alert] = []
        self.history: list[Message] = []
        self.stream = Stream()
        self._study = study
        self._out = out
        self._path = journal_path(out, study.settings.network.port)
        self._command = _digest_of(study)
        self._runs: list[_EarlierRun] = []
        try:
            if entries := read_journal(self._path):
                self._consider(entries)
        except UserError as error:
            self._decline(f"what it left cannot be read ({str(error).rstrip('.')})")
        except (OSError, ValueError, KeyError, TypeError) as error:
            self._decline(f"what it left cannot be read ({cause(error)})")

    @property
    def skipped_series(self) -> set[str]:
        """The texts of that server's alerts about skipped series, which need not be repeated."""
        return {each["text"] for each in self.history if each.get("code") == "series_skipped"}

    def open_journal(self) -> Journal:
        """Continue that server's journal, or begin a new one. The port must be held by now."""
        identity = ServerIdentity(self.stream.name, self.stream.started, self._command)
        journal = Journal(self._path, identity, resume=self.entries is not None)
        if self.entries is not None:
            # This overrides a change that was stored but, for the crash, never announced.
            state, _ = self._session
            journal.add_session(state.model_dump(mode="json"), len(self.history))
        return journal

    def is_used(self, file: FileStamp) -> bool:
        """Tell whether that server was done with a file of the export folder."""
        assert self.entries is not None
        if not self.entries.listed:
            return file.modified_ns < self.entries.identity.started * 1e9
        return self.entries.identity.mark(file) in self.entries.files

    def restore(
        self,
        runner: Runner,
        assembler: RunAssembler,
        intake: Intake,
        journal: Journal,
        clock: Clock,
    ) -> None:
        """Bring the session, and the unfinished run if there is one, to where they were."""
        assert self.entries is not None
        runs, self._runs = self._runs, []
        finished = [run for run in runs if run.recording.finished]
        for run in finished:
            if run.session is not None:
                self._rewind(runner, run.session, run.recording.first_seq)
                runner.collect_examples(run.recording, run.series)
        assembler.ended = len(finished) - self.entries.ended_before
        if assembler.done:  # It was about to exit, so this start is a new request.
            assembler.ended = 0
            journal.count_runs_anew(len(finished))

        for run in runs[-_REMEMBERED_RUNS:]:
            recording, series = run.recording, run.series
            intake.note(series, clock.now())
            checksums = {volume.index: checksum(volume) for volume in recording.volumes(series)}
            if recording.finished:
                start, end = recording.messages[0], recording.messages[-1]
                cut_short = end["reason"] == EndReason.OPERATOR
                assembler.restore(series, checksums, start.get("volumes"), None, cut_short)
            else:
                length = self._resume(runner, run)
                assembler.restore(series, checksums, length, clock.now())

        if len(finished) == len(runs):
            self._rewind(runner, self._session, math.inf)
            if finished:
                runner.look_back(finished[-1].recording)
            text = (
                "The server was restarted. It keeps its count of runs, and any model or ROIs that "
                "it had made. To start afresh, stop it with Ctrl-C and start it again."
            )
            runner.send(Alert("info", "recovered", text))

    def _resume(self, runner: Runner, run: _EarlierRun) -> int | None:
        assert run.session is not None
        recording = run.recording
        self._rewind(runner, run.session, recording.first_seq)
        length = runner.resume(recording, run.series)
        self._rewind(runner, self._session, math.inf)  # The operator may have acted during the run.
        text = f"The server was restarted, and continues this run from volume {recording.count}."
        runner.send(Alert("warning", "recovered", text))
        return length

    def _rewind(self, runner: Runner, session: _LoadedSession, before_seq: float) -> None:
        """Give the runner a session, and the alignments that were announced before a message."""
        runner.session.restore(*session)
        for message in self.history:
            if message["type"] == "alignment" and message["seq"] < before_seq:
                runner.aligner.recall(message)

    def _consider(self, entries: JournalEntries) -> None:
        """Read all that is needed to continue the server, or decline."""
        runs = [
            _EarlierRun(Recording(RunFiles(self._out / name, name)), series)
            for _, (name, series) in sorted(entries.runs.items())
        ]
        sent = [(json.loads(line), line) for line in entries.messages]
        for run in runs:
            sent += zip(run.recording.messages, run.recording.lines, strict=True)
            _ = run.recording.count, run.recording.not_analysed  # Damage must show now.
        sent.sort(key=lambda pair: pair[0]["seq"])
        history = [message for message, _ in sent]

        if reason := self._objection(entries, runs, history):
            if runs:
                unfinished = [run.recording.name for run in runs if not run.recording.finished]
                self._decline(reason, unfinished[-1] if unfinished else None)
            return

        self._session = self._load_session(entries, len(history))
        wants_examples = self._session[0].wants_examples(self._study)
        for run in runs:
            recording = run.recording
            gave_examples = wants_examples and recording.files[layout.MODEL].exists()
            if gave_examples or not recording.finished:
                as_of = min(recording.first_seq - 1, len(history))
                run.session = self._load_session(entries, as_of)
        identity = entries.identity
        self.stream = Stream(identity.stream, identity.started, [line for _, line in sent])
        self.entries, self.history, self._runs = entries, history, runs

    def _objection(
        self, entries: JournalEntries, runs: list[_EarlierRun], history: list[Message]
    ) -> str | None:
        if entries.identity.command != self._command:
            return "the settings have changed"
        if entries.age_s > _LONGEST_ABSENCE_S:
            return f"that was more than {_LONGEST_ABSENCE_S // 60} minutes ago"
        has_every_message = all(message["seq"] == seq for seq, message in enumerate(history, 1))
        if not has_every_message or not all(run.recording.finished for run in runs[:-1]):
            return "some of its recordings have been moved or changed"
        return None

    def _load_session(self, entries: JournalEntries, as_of: float) -> _LoadedSession:
        """Return the session as it was once the message with this number had been sent."""
        state = SessionState(roles=dict(self._study.runs))
        for seq, fields in entries.sessions:
            if seq <= as_of:
                state = SessionState.model_validate(fields)
        return state, state.read_resources(self._study, self._out)

    def _decline(self, reason: str, unfinished: str | None = None) -> None:
        text = f"The last server here did not stop cleanly, and is not continued: {reason}."
        if unfinished:
            text += f" 'rtfmri replay' makes the maps of its unfinished {unfinished}."
        self.alerts.append(Alert("warning", "not_recovered", text))


def _digest_of(study: Study) -> str:
    """Return a digest of a study's settings and of what its files hold, wherever those lie."""
    settings, given = without_paths(study.settings), study.resources
    for section in ("network", "compute", "bridges", "dashboard"):
        del settings[section]
    paths = [study.settings.scanner.watch, study.settings.anatomy.t1]
    contents: list[object] = [path.resolve() if path else None for path in paths]
    regions = [*given.rois.values(), *given.search_masks.values(), *given.pending_rois.values()]
    for image in (given.reference, given.mask, *regions):
        if isinstance(image, SpatialImage):
            contents.append([zlib.crc32(image.data.tobytes()), image.grid.affine.tolist()])
        else:
            contents.append(None)
    contents.append(zlib.crc32(given.model.network.weights.tobytes()) if given.model else None)
    contents += [zlib.crc32(donor.content()) for donor in study.donors]
    contents += [[asdict(event) for event in kind.events] for kind in study.kinds.values()]
    return digest(settings, *contents)
