"""The same pipeline over stored runs: at full speed, or paced and published."""

import threading
import time
from contextlib import ExitStack
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message, alert
from rtfmri.core.timing import Pacer, Stop
from rtfmri.inputs.scanner.assembly import BY_OPERATOR
from rtfmri.inputs.scanner.stored import StoredRun, check_skip
from rtfmri.inputs.study.study import Plan
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.settings import Recording, stored_runs
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.glm.analysis import NO_TR
from rtfmri.processing.plugins.host import Plugins
from rtfmri.processing.preflight import check_mask, check_rois, scan_of
from rtfmri.server.aligner.host import Aligner
from rtfmri.server.garbage import collect_if_due, collected_by_hand
from rtfmri.server.publishers import Display, Publishers, align_first, warn_if_gpu_is_faulty
from rtfmri.server.runner import Runner, output_folder

_JOIN_S = 0.3
"""Time for subscribers that were waiting for the port to connect."""


def replay(
    source: Path,
    plan: Plan,
    display: Display,
    stop: Stop,
    *,
    speed: float | None = None,
    recording: Recording | None = None,
) -> None:
    """Analyse and record every run in `source`, or the one `recording` that it holds."""
    scanner = plan.study.scanner
    pacer = None if speed is None else Pacer(speed, stop.wait)
    left_out: list[Message] = []
    runs = stored_runs(source, recording, plan.study, left_out.append)
    leave_out = recording.not_analysed if recording else ()
    for run in runs:
        _check(run, plan, paced=pacer is not None)
        # An ROI that a recorded run had to do without must not keep it from being replayed.
        if not (recording and recording.has_rois(plan.study)):
            check_rois(plan, run)
    if recording and (absent := set(recording.plugins) - set(plan.study.plugins)):
        text = f"Give --study to run the plug-ins of this recording: {', '.join(sorted(absent))}."
        left_out.append(alert("warning", "plugins_left_out", text))
    out = output_folder(plan)

    with ExitStack() as stack:
        publishers = stack.enter_context(Publishers(plan)) if pacer else None
        listeners = [*(publishers.listeners if publishers else ()), display.show]
        plugins = stack.enter_context(Plugins(plan.study.plugins, patient=True))
        aligner = stack.enter_context(Aligner(plan, out))
        devices = open_devices(plan.study.compute)
        runner = Runner(plan, devices, out, Dispatcher(listeners), plugins, aligner=aligner)
        stack.enter_context(collected_by_hand())
        if publishers:
            display.say(f"Ready: {publishers.connect(runner, devices)}")
            stop.wait(_JOIN_S)
            publishers.warn_if_exposed(runner.send)
        else:
            display.say(str(devices))
        warn_if_gpu_is_faulty(devices, runner.send)
        for message in left_out:
            runner.send(message)

        for run in runs:
            if aligner.is_in_use:
                align_first(runner, scan_of(runner.schedule.upcoming(), run), display)
            reason, cut_short = "input_failed", threading.Event()
            length = runner.begin(run.series)
            try:
                for volume in run.volumes():
                    if (
                        stop.is_set()
                        or cut_short.is_set()
                        or volume.index >= (length or volume.index + 1)
                    ):
                        break
                    if pacer:
                        pacer.wait(scanner.tr_s or run.series.tr_s or 0)
                    if volume.index not in leave_out:
                        runner.analyse(volume, time.monotonic())
                    if publishers:
                        publishers.attend(runner, cut_short.set)
                    display.refresh()
                    collect_if_due()
                reason = "stopped" if stop.is_set() else "complete"
                reason = BY_OPERATOR if cut_short.is_set() else reason
            finally:
                if not stop.is_set():  # Its reference may have been regridded, or replaced.
                    aligner.wait(runner.reference)
                    runner.attend_to_anatomy()
                runner.end(reason)
                display.refresh()
            if stop.is_set():
                break


def _check(run: StoredRun, plan: Plan, paced: bool) -> None:
    scanner = plan.study.scanner
    if (scanner.tr_s or run.series.tr_s) is None:
        warnings = "".join(f" {text}" for text in run.series.warnings)
        if plan.events or plan.role:
            raise UserError(NO_TR + warnings)
        if paced:
            raise UserError(
                f"--speed needs the TR, and the files do not give it. Give --tr.{warnings}"
            )
    check_skip(scanner.skip, run.length)
    check_mask(plan, run)
