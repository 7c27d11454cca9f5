"""The daemon: watch, read, analyse, publish and record, run after run."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.messages import Message, alert
from rtfmri.core.timing import Stop
from rtfmri.inputs.scanner.assembly import Assembler, Limits
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.watcher import FolderWatcher
from rtfmri.inputs.study.schema.study import Study
from rtfmri.inputs.study.study import Plan, selection_of
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.journal import Journal
from rtfmri.outputs.recording.writing import lack_of_room
from rtfmri.processing.device.selection import start_engine
from rtfmri.processing.plugins.host import Plugins
from rtfmri.processing.preflight import check_mask, check_rois
from rtfmri.server.aligner.host import Aligner
from rtfmri.server.garbage import collect_if_due, collected_by_hand
from rtfmri.server.publishers import Display, Outlets, align_first, warn_if_gpu_is_faulty
from rtfmri.server.recovery import Recovery
from rtfmri.server.runner import Runner, output_folder

_LAST_LOOK_S = 0.2
_LONGEST_CATCH_UP_S = 10.0
_AWAY_S = 1.0
"""After work that took so long, nothing is overdue until the folder has been looked at anew."""


def serve(
    plan: Plan,
    display: Display,
    stop: Stop,
    *,
    runs: int | None = None,
    on_ready: Callable[[], object] = lambda: None,
) -> None:
    """Serve until `stop` is set, or until `runs` runs have ended."""
    watch = export_folder(plan.study)
    out = output_folder(plan)
    check_mask(plan)
    check_rois(plan)
    recovery = Recovery(plan, out)
    with (
        Aligner(plan, out) as aligner,
        Outlets(plan, recovery.stream) as outlets,
        Plugins(plan.study.plugins) as plugins,
    ):
        journal = recovery.open_journal()
        engine = start_engine(plan.study.compute)
        dispatcher = Dispatcher([*outlets.listeners, display.show], journal, recovery.seq)
        runner = Runner(plan, engine, out, dispatcher, plugins, live=True, aligner=aligner)
        where = outlets.connect(runner, engine)
        loop = _Loop(plan, runs, runner, journal, outlets, display, recovery.skipped)
        if recovery.entries is not None:
            history = list(map(json.loads, recovery.stream.history))
            display.recall(history)
            outlets.recall(history)
            recovery.restore(runner, loop.assembler, loop.intake, journal)
        elif plan.atlas:
            align_first(runner, plan.target, display)
        for message in recovery.alerts:
            runner.send(message)
        outlets.warn_if_exposed(runner.send)
        warn_if_gpu_is_faulty(engine, runner.send)
        if text := lack_of_room(out, None, plan.study.scanner.volumes):
            runner.send(alert("warning", "disk_low", text))

        watcher = FolderWatcher(
            watch,
            runner.send,
            poll=plan.study.scanner.poll,
            exclude=out if out.resolve().is_relative_to(watch.resolve()) else None,
            is_used=recovery.is_used if recovery.entries else None,
        )
        with closing(watcher), collected_by_hand():
            loop.note_files(watcher)
            loop.get_ready()
            outlets.service.publisher.set_ready()
            display.say(f"Ready: watching {watch}, recording in {out}, {where}")
            display.refresh()
            on_ready()
            loop.run(watcher, stop)
        if not stop.is_set():  # The last run may have been shorter than its alignment.
            aligner.wait(runner.reference)
            runner.attend_to_anatomy()
            display.refresh()
    journal.discard()


class _Loop:
    """Takes files as they come, and in between does whatever has fallen due."""

    def __init__(
        self,
        plan: Plan,
        runs: int | None,
        runner: Runner,
        journal: Journal,
        outlets: Outlets,
        display: Display,
        skipped: set[str],
    ) -> None:
        """`skipped` holds the texts about skipped series that went out before a restart."""

        def send_news(message: Message) -> None:
            if message["text"] not in skipped:
                runner.send(message)

        scanner = plan.study.scanner
        limits = Limits(scanner.volumes, scanner.end_after_s, scanner.tr_s, runs)
        self.assembler = Assembler(runner, limits)
        self.intake = Intake(self.assembler, send_news, selection_of(plan.study))
        self._runner, self._send = runner, runner.send
        self._journal = journal
        self._outlets = outlets
        self._display = display
        self._last_mistake = ""
        self._was_away, self._informed_at = False, 0.0

    def run(self, watcher: FolderWatcher, stop: Stop) -> None:
        try:
            while not stop.is_set() and not self.assembler.done:
                self._turn(watcher)
            # Take the files that were finished before a stop. Only time with nothing to do counts.
            idle_s, deadline = 0.0, time.monotonic() + _LONGEST_CATCH_UP_S
            while not self.assembler.done and idle_s < _LAST_LOOK_S:
                if (began := time.monotonic()) >= deadline:
                    break
                if not self._turn(watcher):
                    idle_s += time.monotonic() - began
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
        files, looked = watcher.wait(), time.monotonic()
        if self._was_away:  # What came meanwhile may have to be found and to settle first.
            self._informed_at = looked + _LAST_LOOK_S
        for file in files:
            with self._surviving():
                self.intake.take(file, time.monotonic())
        with self._surviving():
            self._outlets.attend(self._runner, self.assembler.cut_short)
        # While there is a backlog, an overdue volume may well be in it.
        if not files and looked >= self._informed_at:
            with self._surviving():
                self.intake.tick(looked, watcher.expecting)
            with self._surviving():
                self.assembler.tick(looked, watcher.expecting or self.intake.expecting)
                self.get_ready()
        self.note_files(watcher)
        self._journal.touch(time.monotonic())
        self._display.refresh()
        collect_if_due()
        self._was_away = time.monotonic() - looked > _AWAY_S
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


def export_folder(study: Study) -> Path:
    watch, out = study.scanner.watch, study.output.folder
    if watch is None:
        raise UserError(
            "Say where the scanner writes: give --watch, or scanner.watch in the study."
        )
    if watch.exists() and not watch.is_dir():
        raise UserError(f"--watch needs a folder, and {watch} is a file.")
    if out is not None and out.resolve() == watch.resolve():
        raise UserError("--watch and --out must be different folders.")
    return watch
