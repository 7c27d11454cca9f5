"""The server's main loop: take files as they come, and in between do what has fallen due."""

from collections.abc import Iterator
from contextlib import contextmanager

from rtfmri.core.errors import cause
from rtfmri.core.messages import Message, alert
from rtfmri.core.timing import Clock, Stop
from rtfmri.inputs.scanner.assembly import RunAssembler, RunLimits
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.watcher import FolderWatcher
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import selection_of
from rtfmri.outputs.recording.journal import Journal
from rtfmri.server.garbage import collect_if_due
from rtfmri.server.publishers import Display, Publishers
from rtfmri.server.runner import Runner

_LAST_LOOK_S = 0.2
_LONGEST_CATCH_UP_S = 10.0
_AWAY_S = 1.0
"""After work that took so long, nothing is overdue until the folder has been looked at anew."""


class ServerLoop:
    """Takes files as they come, and in between does whatever has fallen due."""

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
        """`skipped` holds the texts about skipped series that went out before a restart."""

        def send_news(message: Message) -> None:
            if message["text"] not in skipped:
                runner.send(message)

        scanner = settings.scanner
        limits = RunLimits(scanner.volumes, scanner.end_after_s, scanner.tr_s, runs)
        self.assembler = RunAssembler(runner, limits)
        self.intake = Intake(self.assembler, send_news, selection_of(settings))
        self._runner, self._send = runner, runner.send
        self._journal = journal
        self._publishers = publishers
        self._display = display
        self._clock = clock
        self._last_mistake = ""
        self._was_away, self._informed_at = False, 0.0

    def run(self, watcher: FolderWatcher, stop: Stop) -> None:
        try:
            while not stop.is_set() and not self.assembler.done:
                self._turn(watcher)
            # Take the files that were finished before a stop. Only time with nothing to do counts.
            idle_s, deadline = 0.0, self._clock.now() + _LONGEST_CATCH_UP_S
            while not self.assembler.done and idle_s < _LAST_LOOK_S:
                if (began := self._clock.now()) >= deadline:
                    break
                if not self._turn(watcher):
                    idle_s += self._clock.now() - began
        finally:
            with self._surviving():
                self.intake.tick()
            self.assembler.end_run("stopped")
            self._display.refresh()

    def get_ready(self) -> None:
        if self.assembler.running is None and not self.assembler.done:
            self._runner.get_ready()

    def note_files(self, watcher: FolderWatcher) -> None:
        old, used = watcher.take_old(), self.intake.take_used()
        if old is not None or used:
            self._journal.add_files([*(old or ()), *used])

    def _turn(self, watcher: FolderWatcher) -> bool:
        files, looked = watcher.wait(), self._clock.now()
        if self._was_away:  # What came meanwhile may have to be found and to settle first.
            self._informed_at = looked + _LAST_LOOK_S
        for file in files:
            with self._surviving():
                self.intake.take(file, self._clock.now())
        with self._surviving():
            self._publishers.attend(self._runner, self.assembler.cut_short)
        # While there is a backlog, an overdue volume may well be in it.
        if not files and looked >= self._informed_at:
            with self._surviving():
                self.intake.tick(looked, watcher.expecting)
            with self._surviving():
                self.assembler.tick(looked, watcher.expecting or self.intake.expecting)
                self.get_ready()
        self.note_files(watcher)
        self._journal.touch(self._clock.now())
        self._display.refresh()
        collect_if_due()
        self._was_away = self._clock.now() - looked > _AWAY_S
        return bool(files)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """Even our own mistake must not end a scan."""
        try:
            yield
        except Exception as error:
            text = f"A file could not be dealt with. Please report this: {cause(error)}"
            if text != self._last_mistake:
                self._last_mistake = text
                self._send(alert("error", "internal_error", text))
