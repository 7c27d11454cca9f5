"""The daemon: watch, read, analyse, publish and record, run after run."""

import json
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.messages import alert
from rtfmri.core.timing import SYSTEM_CLOCK, Clock, Stop
from rtfmri.inputs.scanner.watcher import FolderWatcher
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import Plan
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.writing import lack_of_room
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.plugins.host import Plugins
from rtfmri.processing.preflight import check_mask, check_rois
from rtfmri.server.aligner.host import Aligner
from rtfmri.server.garbage import collected_by_hand
from rtfmri.server.loop import ServerLoop
from rtfmri.server.publishers import Display, Publishers, align_first, warn_if_gpu_is_faulty
from rtfmri.server.recovery import Recovery
from rtfmri.server.runner import Runner, output_folder


def serve(
    plan: Plan,
    display: Display,
    stop: Stop,
    *,
    runs: int | None = None,
    on_ready: Callable[[], object] = lambda: None,
    clock: Clock = SYSTEM_CLOCK,
) -> None:
    """Serve until `stop` is set, or until `runs` runs have ended."""
    watch = export_folder(plan.study)
    out = output_folder(plan)
    check_mask(plan)
    check_rois(plan)
    recovery = Recovery(plan, out)
    with (
        Aligner(plan, out) as aligner,
        Publishers(plan, recovery.stream) as publishers,
        Plugins(plan.study.plugins) as plugins,
    ):
        journal = recovery.open_journal()
        devices = open_devices(plan.study.compute)
        dispatcher = Dispatcher([*publishers.listeners, display.show], journal, recovery.seq)
        runner = Runner(
            plan, devices, out, dispatcher, plugins, live=True, aligner=aligner, clock=clock
        )
        where = publishers.connect(runner, devices)
        loop = ServerLoop(
            plan.study, runs, runner, journal, publishers, display, recovery.skipped, clock
        )
        if recovery.entries is not None:
            history = list(map(json.loads, recovery.stream.history))
            display.recall(history)
            publishers.recall(history)
            recovery.restore(runner, loop.assembler, loop.intake, journal)
        elif plan.atlas:
            align_first(runner, plan.target, display)
        for message in recovery.alerts:
            runner.send(message)
        publishers.warn_if_exposed(runner.send)
        warn_if_gpu_is_faulty(devices, runner.send)
        if text := lack_of_room(out, None, plan.study.scanner.volumes):
            runner.send(alert("warning", "disk_low", text))

        watcher = FolderWatcher(
            watch,
            runner.send,
            poll=plan.study.scanner.poll,
            exclude=out if out.resolve().is_relative_to(watch.resolve()) else None,
            is_used=recovery.is_used if recovery.entries else None,
            clock=clock,
        )
        with closing(watcher), collected_by_hand():
            loop.note_files(watcher)
            loop.get_ready()
            publishers.service.publisher.set_ready()
            display.say(f"Ready: watching {watch}, recording in {out}, {where}")
            display.refresh()
            on_ready()
            loop.run(watcher, stop)
        if not stop.is_set():  # The last run may have been shorter than its alignment.
            aligner.wait(runner.reference)
            runner.attend_to_anatomy()
            display.refresh()
    journal.discard()


def export_folder(study: StudySettings) -> Path:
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
