"""The daemon: watch, read, analyse, publish and record, run after run."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.garbage import collected_by_hand
from rtfmri.core.results import Alert
from rtfmri.core.timing import SYSTEM_CLOCK, Clock, Stop
from rtfmri.inputs.scanner.watcher import FolderWatcher
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.gaps import donor_alerts
from rtfmri.outputs.recording.writing import lack_of_room
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.plugins.host import Plugins
from rtfmri.processing.preflight import check_mask, check_rois
from rtfmri.server.aligner.host import Aligner
from rtfmri.server.loop import ServerLoop
from rtfmri.server.publishers import Display, Publishers, align_first
from rtfmri.server.recovery import Recovery
from rtfmri.server.runner import Runner, output_folder
from rtfmri.server.study_files import StudyFiles


def serve(
    study: Study,
    display: Display,
    stop: Stop,
    *,
    runs: int | None = None,
    study_file: Path | None = None,
    on_ready: Callable[[], object] | None = None,
    clock: Clock = SYSTEM_CLOCK,
) -> None:
    """Check all that can be checked, recover from a crash if there was one, and then serve.

    Parameters
    ----------
    study : Study
        What to watch and how to analyse it.
    display : Display
        Shows the operator what is going on.
    stop : Stop
        Ends the server when it is set.
    runs : int, optional
        Exit after so many runs.
    study_file : Path, optional
        Where the settings came from, so that a change to it is noticed.
    on_ready : callable, optional
        Is called once the scan may begin.
    clock : Clock
        By which files settle and runs fall silent.
    """
    settings = study.settings
    study_files = StudyFiles(settings, study_file)
    watch = export_folder(settings)
    out = output_folder(settings)
    check_mask(study)
    check_rois(study)
    recovery = Recovery(study, out)
    with (
        Aligner(study, out) as aligner,
        Publishers(settings, recovery.stream) as publishers,
        Plugins(settings.plugins) as plugins,
    ):
        journal = recovery.open_journal()
        devices = open_devices(settings.compute)
        listeners = [*publishers.listeners, display.show, recovery.note]
        dispatcher = Dispatcher(listeners, journal, len(recovery.history), publishers.on_ready)
        runner = Runner(
            study, devices, out, dispatcher, plugins, live=True, aligner=aligner, clock=clock
        )
        runner.study_files = study_files
        where = publishers.connect(runner, devices)
        loop = ServerLoop(
            settings, runs, runner, journal, publishers, display, recovery.skipped_series, clock
        )
        if recovery.entries is not None:
            display.recall(recovery.history)
            publishers.recall(recovery.history)
            recovery.restore(runner, loop.assembler, loop.intake, journal, clock)
        elif study.resources.pending_rois:
            align_first(runner, study.resources.motion_reference, display)
        for alert in (*recovery.alerts, *publishers.warnings(), *devices.warnings()):
            runner.send(alert)
        if recovery.entries is None:
            for alert in (*study.events_alerts, *donor_alerts(study.donors)):
                runner.send(alert)
        if text := lack_of_room(out, None, settings.scanner.volumes):
            runner.send(Alert("warning", "disk_low", text))

        watcher = FolderWatcher(
            watch,
            runner.send,
            poll=settings.scanner.poll,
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
            if on_ready is not None:
                on_ready()
            loop.run(watcher, stop)
        if not stop.is_set():  # The last run may have been shorter than its alignment.
            aligner.wait(runner.reference)
            runner.attend_to_anatomy()
        dispatcher.close()
        display.refresh()
    if stop.is_set() or loop.assembler.done:  # After a mere hang-up, the visit can be continued.
        recovery.close()


def export_folder(settings: StudySettings) -> Path:
    """Return the folder that the scanner writes to, or raise `UserError`. It may not exist yet."""
    watch, out = settings.scanner.watch, settings.output.folder
    if watch is None:
        raise UserError(
            "Say where the scanner writes: give --watch, or scanner.watch in the study."
        )
    if watch.exists() and not watch.is_dir():
        raise UserError(f"--watch needs a folder, and {watch} is a file.")
    if out is not None and out.resolve() == watch.resolve():
        raise UserError("--watch and --out must be different folders.")
    return watch
