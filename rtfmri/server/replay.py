"""The same pipeline over stored runs: at full speed, or paced and published."""

import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.garbage import collect_if_due, collected_by_hand
from rtfmri.core.results import Alert, EndReason
from rtfmri.core.timing import Pacer, Stop
from rtfmri.inputs.scanner.stored import StoredRun, check_skip
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.gaps import donor_alerts
from rtfmri.outputs.recording.reading import Recording, stored_runs
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.glm.analysis import NO_TR
from rtfmri.processing.plugins.host import Plugins
from rtfmri.processing.preflight import check_mask, check_rois
from rtfmri.processing.preprocess.stage import own_reference
from rtfmri.server.aligner.host import Aligner
from rtfmri.server.publishers import Display, Publishers, align_first
from rtfmri.server.runner import Runner, output_folder

_JOIN_S = 0.3
"""Time for subscribers that were waiting for the port to connect."""


def replay(
    source: Path,
    study: Study,
    display: Display,
    stop: Stop,
    *,
    speed: float | None = None,
    recording: Recording | None = None,
) -> None:
    """Analyse and record every run in a file or folder, as the server would have.

    Parameters
    ----------
    source : Path
        A 4D file, a folder of scanner files or a recorded run.
    study : Study
        How to analyse the runs.
    display : Display
        Shows what is going on.
    stop : Stop
        Ends the replay when it is set.
    speed : float, optional
        Publish too, at so many times the scanner's pace.
    recording : Recording, optional
        The `source`, if it is one. Volumes that it did not analyse are left out again.
    """
    settings = study.settings
    pacer = None if speed is None else Pacer(speed, stop.wait)
    left_out: list[Alert] = []
    runs = stored_runs(source, recording, settings, left_out.append)
    for run in runs:
        _check(run, study, paced=pacer is not None)
        # An ROI that a recorded run had to do without must not keep it from being replayed.
        if not (recording and recording.has_rois(settings)):
            check_rois(study, run)
    if recording and (absent := set(recording.plugins) - set(settings.plugins)):
        text = f"Give --study to run the plug-ins of this recording: {', '.join(sorted(absent))}."
        left_out.append(Alert("warning", "plugins_left_out", text))
    out = output_folder(settings)

    with ExitStack() as stack:
        publishers, dispatcher = None, Dispatcher([display.show])
        if pacer is not None:
            publishers = stack.enter_context(Publishers(settings))
            listeners = [*publishers.listeners, display.show]
            dispatcher = Dispatcher(listeners, on_ready=publishers.on_ready)
        plugins = stack.enter_context(Plugins(settings.plugins, patient=True))
        aligner = stack.enter_context(Aligner(study, out))
        devices = open_devices(settings.compute)
        runner = Runner(study, devices, out, dispatcher, plugins, aligner=aligner)
        stack.enter_context(collected_by_hand())
        alerts = [*devices.warnings(), *left_out, *donor_alerts(study.donors)]
        if publishers is None:
            display.say(str(devices))
        else:
            display.say(f"Ready: {publishers.connect(runner, devices)}")
            stop.wait(_JOIN_S)
            alerts = [*publishers.warnings(), *alerts]
        for alert in alerts:
            runner.send(alert)

        not_analysed = recording.not_analysed if recording else frozenset()
        player = _RunPlayer(runner, devices.cpu, display, stop, pacer, publishers, not_analysed)
        if recording and recording.gaps.is_cut_off:
            player.used_up = EndReason.INPUT_FAILED
        stack.callback(display.refresh)
        stack.callback(dispatcher.close)
        for run in runs:
            player.play(run)
            if stop.is_set():
                break


@dataclass
class _RunPlayer:
    """Gives the runner the volumes of stored runs, in place of the server's loop."""

    runner: Runner
    backend: Backend
    display: Display
    stop: Stop
    pacer: Pacer | None
    publishers: Publishers | None
    not_analysed: frozenset[int]
    used_up: EndReason = EndReason.COMPLETE
    """Why a run ends when its input does."""

    def play(self, run: StoredRun) -> None:
        runner = self.runner
        if runner.aligner.is_in_use:
            config = runner.session.next_config()
            reference = config.motion_reference or own_reference(
                run.volumes(), config, self.backend
            )
            align_first(runner, reference, self.display)
        reason = EndReason.INPUT_FAILED
        length = runner.begin(run.series)
        try:
            reason = self._play_volumes(run, length)
        finally:
            if not self.stop.is_set():  # Its reference may have been regridded, or replaced.
                runner.aligner.wait(runner.reference)
                runner.attend_to_anatomy()
            runner.end(reason)
            self.display.refresh()

    def _play_volumes(self, run: StoredRun, length: int | None) -> EndReason:
        tr_s = self.runner.session.study.settings.scanner.tr_s or run.series.tr_s or 0
        cut_short = threading.Event()
        for volume in run.volumes():
            if self.stop.is_set() or cut_short.is_set():
                break
            if length is not None and volume.index >= length:
                break
            if self.pacer is not None:
                self.pacer.wait(tr_s)
            if volume.index not in self.not_analysed:
                self.runner.analyse(volume, time.monotonic())
            if self.publishers is not None:
                self.publishers.attend(self.runner, cut_short.set)
            self.display.refresh()
            collect_if_due()
        if cut_short.is_set():
            return EndReason.OPERATOR
        return EndReason.STOPPED if self.stop.is_set() else self.used_up


def _check(run: StoredRun, study: Study, paced: bool) -> None:
    scanner = study.settings.scanner
    if (scanner.tr_s or run.series.tr_s) is None:
        warnings = "".join(f" {text}" for text in run.series.warnings)
        if study.task.events or study.runs:
            raise UserError(NO_TR + warnings)
        if paced:
            raise UserError(
                f"--speed needs the TR, and the files do not give it. Give --tr.{warnings}"
            )
    check_skip(scanner.skip, run.length)
    check_mask(study, run)
