"""Carrying on where a killed server left off. docs/recovery.md says what a user can expect."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Series
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, EndReason
from rtfmri.core.timing import Clock
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.listing import FileStamp
from rtfmri.inputs.scanner.ordering import checksum
from rtfmri.inputs.study.resources import Resources
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.net.publisher import Stream
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.journal import (
    Journal,
    JournalEntries,
    JournalWithdrawn,
    ServerIdentity,
    journal_path,
    journals_set_aside,
    read_journal,
    set_aside,
    supersede,
)
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import Recording
from rtfmri.server.runner import Runner
from rtfmri.server.session import SessionState
from rtfmri.server.study_digests import differing_settings, edited_events, study_digests

_LONGEST_ABSENCE_S = 15 * 60
"""After longer, someone else may be in the scanner, and must not be given this person's model."""
_REMEMBERED_RUNS = 2
"""Files of the last runs may not have been noted as used."""
_MOST_NAMES = 6
"""Of the settings that differ, in an alert."""

_LoadedSession = tuple[SessionState, Resources]


@dataclass
class _EarlierRun:
    """A run of the killed server."""

    recording: Recording
    series: Series
    session: _LoadedSession | None = None
    """As it was when the run began, if the run must be analysed again."""
    gave_model: bool = False


@dataclass
class _OtherServer:
    """A killed server with other settings. If ours are the mistake, it can yet be continued."""

    path: Path
    entries: JournalEntries
    differences: list[str]


class Recovery:
    """Reads what the last server on this port left in the output folder, and restores it.

    Making it changes nothing on the disk. If that server can be continued, call `restore`.
    The journals of killed servers with other settings are kept, until this one has recorded a run
    of its own: give `note` every message.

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
        self._runs: list[_EarlierRun] = []
        self._source = self._path
        """Where the journal that is continued lies."""
        self._others: list[_OtherServer] = []
        self._obsolete: list[Path] = []
        self._journal: Journal | None = None
        self._edited_events: list[str] = []
        for path in (self._path, *journals_set_aside(self._path)):
            self._read(path)
        if self.entries is not None:
            self.alerts.clear()
        if not self.alerts:
            self._tell_of_other_server()
        del self.alerts[1:]

    @property
    def skipped_series(self) -> set[str]:
        """The texts of that server's alerts about skipped series, which need not be repeated."""
        return {each["text"] for each in self.history if each.get("code") == "series_skipped"}

    def open_journal(self) -> Journal:
        """Continue that server's journal, or begin a new one. The port must be held by now."""
        for other in self._others:
            if other.path == self._path:
                with suppress(OSError):  # The new journal will meet the fault, and report it.
                    other.path = set_aside(self._path)
        self._others = [other for other in self._others if other.path != self._path]
        with suppress(OSError):
            for path in self._obsolete:
                path.unlink(missing_ok=True)
        with suppress(OSError):
            self._source.replace(self._path)
        identity = ServerIdentity(self.stream.name, self.stream.started)
        journal = self._journal = Journal(self._path, identity, resume=self.entries is not None)
        journal.add_study(study_digests(self._study, identity.stream))
        if self.entries is not None:
            # This overrides a change that was stored but, for the crash, never announced.
            state, _ = self._session
            journal.add_session(state.model_dump(mode="json"), len(self.history))
        return journal

    def note(self, message: Message) -> None:
        """Give up the other servers once this one has really moved on from them.

        It has not if it is stopped in mid-run, or only takes the rest of their unfinished run.
        """
        if message["type"] != "run_end" or message["reason"] == EndReason.STOPPED:
            return
        assert self._journal is not None
        for other in list(self._others):
            runs = other.entries.runs
            if not runs or runs[max(runs)][1].key != self._journal.series_key:
                self._others.remove(other)
                with suppress(OSError):
                    supersede(other.path)

    def close(self) -> None:
        """On a clean exit, remove the journal, and those of mistaken restarts of this server."""
        assert self._journal is not None
        self._journal.discard()
        for path in journals_set_aside(self._path):
            with suppress(OSError, ValueError, KeyError, TypeError):
                entries = read_journal(path)
                if entries and entries.identity.started > self.stream.started:
                    path.unlink()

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
        if deferred := [run for run in finished if run.gave_model and run.session is None]:
            runner.before_calibration = partial(self._collect_late, runner, deferred)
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
            runner.send(Alert("info", "recovered", text + self._about_events))

    @property
    def _about_events(self) -> str:
        if not self._edited_events:
            return ""
        names = " and ".join(self._edited_events)
        return f" The file of {names} has changed since its last start; later runs use it as it is."

    def _collect_late(self, runner: Runner, runs: list[_EarlierRun]) -> None:
        """Collect the examples of calibration runs from before the restart, to pool them with more.

        The restart left that undone, so as not to delay feedback, since none was in view then.
        """
        assert self.entries is not None
        session, shown = runner.session, runner.files
        present = (session.state, session.resources)
        for run in runs:
            try:
                session.restore(*self._load_session(self.entries, run.recording.first_seq - 1))
                if Recording(run.recording.files).gaps.is_cut_off:
                    raise UserError("It is cut off.")
                runner.collect_examples(run.recording, run.series)
            except (UserError, OSError):
                text = (
                    f"The next calibration is not pooled with {run.recording.name}, from before "
                    "the restart, since its recording has been moved or is damaged. "
                    "'rtfmri calibrate' can pool the two afterwards."
                )
                runner.send(Alert("warning", "calibration_not_pooled", text))
            finally:
                session.restore(*present)
        if shown is not None:
            runner.look_back(Recording(shown))

    def _resume(self, runner: Runner, run: _EarlierRun) -> int | None:
        assert run.session is not None
        recording = run.recording
        self._rewind(runner, run.session, recording.first_seq)
        length = runner.resume(recording, run.series)
        self._rewind(runner, self._session, math.inf)  # The operator may have acted during the run.
        text = f"The server was restarted, and continues this run from volume {recording.count}."
        runner.send(Alert("warning", "recovered", text + self._about_events))
        return length

    def _rewind(self, runner: Runner, session: _LoadedSession, before_seq: float) -> None:
        """Give the runner a session, and the alignments that were announced before a message."""
        runner.session.restore(*session)
        for message in self.history:
            if message["type"] == "alignment" and message["seq"] < before_seq:
                runner.aligner.recall(message)

    def _read(self, path: Path) -> None:
        """Find out whether a journal is to be continued, kept for another command, or removed."""
        try:
            if entries := read_journal(path):
                ours = study_digests(self._study, entries.identity.stream)
                if differences := differing_settings(ours, entries.study):
                    other = _OtherServer(path, entries, differences)
                    if entries.age_s <= _LONGEST_ABSENCE_S and not entries.superseded:
                        self._others.append(other)
                        return
                    if path == self._path and entries.runs:
                        self._decline(_changed(differences), self._unfinished(entries))
                elif self.entries is None:
                    self._consider(entries)
                    if self.entries is not None:
                        self._source = path
                        self._edited_events = edited_events(ours, entries.study)
                        return
        except JournalWithdrawn:
            self._decline("it had not been able to save everything")
        except UserError as error:
            self._decline(f"what it left cannot be read ({str(error).rstrip('.')})")
        except (OSError, ValueError, KeyError, TypeError) as error:
            self._decline(f"what it left cannot be read ({cause(error)})")
        self._obsolete.append(path)

    def _tell_of_other_server(self) -> None:
        """Say how to continue the first of the other servers: later ones may be mistakes too."""
        earlier = [
            other
            for other in self._others
            if other.entries.runs and other.entries.identity.started < self.stream.started
        ]
        if earlier:
            other = min(earlier, key=lambda other: other.entries.identity.started)
            advice = (
                " If that is a mistake, stop this server and give the earlier command again, "
                "before this one has finished a new run."
            )
            self._decline(_changed(other.differences), self._unfinished(other.entries), advice)

    def _unfinished(self, entries: JournalEntries) -> str | None:
        """Return the name of a server's last run, if that was cut off."""
        name, _ = entries.runs[max(entries.runs)]
        with suppress(UserError, OSError):
            return None if Recording(RunFiles(self._out / name, name)).finished else name
        return None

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
            run.gave_model = recording.files[layout.MODEL].exists()
            if (wants_examples and run.gave_model) or not recording.finished:
                as_of = min(recording.first_seq - 1, len(history))
                run.session = self._load_session(entries, as_of)
        identity = entries.identity
        self.stream = Stream(identity.stream, identity.started, [line for _, line in sent])
        self.entries, self.history, self._runs = entries, history, runs

    def _objection(
        self, entries: JournalEntries, runs: list[_EarlierRun], history: list[Message]
    ) -> str | None:
        if entries.superseded:
            return "a server with other settings has recorded a run since"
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

    def _decline(self, reason: str, unfinished: str | None = None, advice: str = "") -> None:
        text = f"The last server here did not stop cleanly, and is not continued: {reason}.{advice}"
        if unfinished:
            text += f" 'rtfmri replay' makes the maps of its unfinished {unfinished}."
        self.alerts.append(Alert("warning", "not_recovered", text))


def _changed(names: list[str]) -> str:
    listed = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        listed += f" and {len(names) - _MOST_NAMES} more"
    return f"the settings have changed ({listed})"
