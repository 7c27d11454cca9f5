"""The server's main loop: take files as they come, and in between do what has fallen due."""

import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rtfmri.core.garbage import collect_if_due
from rtfmri.core.results import Alert, EndReason
from rtfmri.core.timing import Clock, Stop
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.ordering import RunLimits
from rtfmri.inputs.scanner.rehearsal import is_rehearsal
from rtfmri.inputs.scanner.watcher import FolderWatcher
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import selection_of
from rtfmri.outputs.recording.journal import Journal
from rtfmri.server.catching_up import CatchUpMarker
from rtfmri.server.pauses import DISCOVERY_S, PauseGuard
from rtfmri.server.publishers import Display, Publishers
from rtfmri.server.runner import Runner

_LONGEST_CATCH_UP_S = 10.0
"""How long after a stop the files that are waiting are still taken."""
_LOOK_AGAIN_S = 0.1
"""How often the run's folder is looked at while the files of others are being read."""
_LONGEST_EXCUSE_S = 5.0
"""After a pause, how long a share is given to connect again before silence may end a run."""


class ServerLoop:
    """Moves files from the watcher to the runner, on the server's main thread.

    Each turn reads the files that have been finished, which analyses their volumes, and then
    handles the requests of apps and the operator. Timeouts are checked only when no file waits.

    Parameters
    ----------
    settings
        The study's settings: which series to use, and when a run ends.
    runs
        How many runs to serve, or None for no limit.
    runner
        Analyses, records and publishes each run.
    journal
        Where the files that have been used are noted, for a restart.
    publishers
        The connections to apps, bridges and the dashboard.
    display
        The operator's terminal.
    skipped
        The texts of the alerts about skipped series that went out before a restart. They are not
        sent again.
    clock
        The time that all timeouts go by.

    Attributes
    ----------
    intake
        Turns files into volumes.
    assembler
        Turns volumes into runs, and drives the runner.
    """

    def __init__(
        self,
        settings: StudySettings,
        runs: int | None,
        runner: Runner,
        journal: Journal,
        publishers: Publishers,
        display: Display,
        skipped: set[str],
        clock: Clock,
    ) -> None:
        def send_unless_repeated(alert: Alert) -> None:
            if alert.text not in skipped:
                runner.send(alert)

        scanner = settings.scanner
        limits = RunLimits(scanner.volumes, scanner.end_after_s, scanner.tr_s, runs)
        self._pauses = PauseGuard()
        self._marker = CatchUpMarker(runner, self._pauses)
        self.assembler = RunAssembler(self._marker, limits)
        self.intake = Intake(self.assembler, send_unless_repeated, selection_of(settings))
        runner.tr_watch.is_scanners_pace = self._is_scanners_pace
        self._export_folder = scanner.watch
        self._runner = runner
        self._journal = journal
        self._publishers = publishers
        self._display = display
        self._clock = clock
        self._last_error_text = ""

    def run(self, watcher: FolderWatcher, stop: Stop) -> None:
        """Serve until `stop` is set or the last run has ended. A run in progress is then ended."""
        try:
            while not (stop.is_set() or stop.hung_up or self.assembler.done):
                self._turn(watcher)
            if stop.hung_up and not stop.is_set():
                self._finish_without_terminal(watcher, stop)
            if stop.is_set():
                self._catch_up(watcher)
        finally:
            with self._reporting_errors():
                self.intake.tick()
            self.assembler.end_run(EndReason.STOPPED)
            self._display.refresh()

    def get_ready(self) -> None:
        """Have the runner prepare for the next run, if none is in progress and one is to come."""
        if self.assembler.running is None and not self.assembler.done:
            self._runner.get_ready()

    def note_files(self, watcher: FolderWatcher) -> None:
        """Note in the journal the files that a restarted server must not read."""
        old = watcher.take_old()
        used = self.intake.take_used()
        if old is not None or used:
            self._journal.add_files([*(old or ()), *used])

    def _is_scanners_pace(self) -> bool:
        folder = self.assembler.folder or self._export_folder  # A resumed run's is not known.
        return folder is None or not is_rehearsal(folder)

    def _finish_without_terminal(self, watcher: FolderWatcher, stop: Stop) -> None:
        """Serve the run in progress to its end, since a person is lying in the scanner."""
        text = (
            "The server's terminal has closed. It finishes any run in progress, and then exits. "
            "Start it again with the same command to go on with this visit."
        )
        self._runner.send(Alert("warning", "terminal_lost", text))
        while self.assembler.running is not None and not stop.is_set():
            self._turn(watcher)

    def _catch_up(self, watcher: FolderWatcher) -> None:
        """Take the files that were finished before a stop. Only time with nothing to do counts."""
        idle_s = 0.0
        deadline_s = self._clock.now() + _LONGEST_CATCH_UP_S
        while not self.assembler.done and idle_s < DISCOVERY_S:
            began_s = self._clock.now()
            if began_s >= deadline_s:
                break
            if not self._turn(watcher):  # One long turn may have been a pause.
                idle_s += min(self._clock.now() - began_s, DISCOVERY_S / 4)

    def _turn(self, watcher: FolderWatcher) -> bool:
        """Go once round the loop. Return whether there were any files."""
        files = watcher.wait()
        looked_s = self._clock.now()
        self._marker.note_files(files)
        if pause_s := self._pauses.note_look(looked_s, bool(files)):
            self.assembler.excuse_silence(looked_s + min(pause_s, _LONGEST_EXCUSE_S))
        if self._pauses.catching_up:
            watcher.look_again()
            files = [replace(file, delayed=True) for file in files]
        for file in self._with_run_first(files, watcher):
            with self._reporting_errors():
                self.intake.take(file, self._clock.now())
        with self._reporting_errors():
            self._publishers.attend(self._runner, self.assembler.cut_short)
        if not files:
            with self._reporting_errors():
                self._runner.attend_to_disk()
        # While there is a backlog, an overdue volume may well be in it.
        if (checked_s := self._pauses.take_timeout_time()) is not None:
            with self._reporting_errors():
                self.intake.tick(checked_s, watcher.expecting)
            with self._reporting_errors():
                self.assembler.tick(checked_s, watcher.expecting or self.intake.expecting)
                self.get_ready()
        self.note_files(watcher)
        self._journal.touch(self._clock.now())
        self._display.refresh()
        collect_if_due()
        return bool(files)

    def _with_run_first(
        self, files: list[FileEvent], watcher: FolderWatcher
    ) -> Iterator[FileEvent]:
        """Yield files in order, but let the run's new ones pass a queue from other folders.

        An exam that is copied into the export folder may take many seconds to read.
        """
        waiting = deque(files)
        looked_s = self._clock.now()
        while waiting:
            yield (file := waiting.popleft())
            folder = self.assembler.folder
            if folder is None or file.backlog or self._clock.now() - looked_s < _LOOK_AGAIN_S:
                continue
            if waiting and all(each.path.parent != folder for each in waiting):
                new = watcher.wait()
                waiting.extendleft(each for each in reversed(new) if each.path.parent == folder)
                waiting.extend(each for each in new if each.path.parent != folder)
            looked_s = self._clock.now()

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn an exception into an alert: even a bug in the server must not end a scan."""
        try:
            yield
        except Exception as error:
            text = f"A file could not be dealt with. Please report this: {_whereabouts(error)}"
            if text != self._last_error_text:
                self._last_error_text = text
                self._runner.send(Alert("error", "internal_error", text))


def _whereabouts(error: Exception) -> str:
    """Say what was raised and where. Its text is left out, since it may quote a path or header."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    what = type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        what = error.strerror
    return f"{what} in {Path(frame.filename).name}, line {frame.lineno}."
