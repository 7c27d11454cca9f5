"""The daemon: watch, read, analyse, publish and record, run after run."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from rtfmri.errors import UserError, cause
from rtfmri.messages import alert
from rtfmri.pacing import Stop
from rtfmri.runner import Runner, output_folder
from rtfmri.scanner.assembly import Assembler, Limits
from rtfmri.scanner.intake import Intake
from rtfmri.scanner.watcher import FolderWatcher
from rtfmri.shell import Display, open_service, warn_if_exposed
from rtfmri.study.plan import Plan
from rtfmri.warmup import warm_backend

_LAST_LOOK_S = 0.2
_LONGEST_CATCH_UP_S = 10.0


def serve(
    plan: Plan,
    display: Display,
    stop: Stop,
    *,
    runs: int | None = None,
    on_ready: Callable[[], object] = lambda: None,
) -> None:
    """Serve until `stop` is set, or until `runs` runs have ended."""
    scanner, network = plan.study.scanner, plan.study.network
    watch = _export_folder(plan)
    out = output_folder(plan)
    with open_service(network) as service:
        backend = warm_backend(plan.study.compute.device)
        runner = Runner(plan, backend, out, [service.publisher.publish, display.show])
        service.maps = runner.latest_map
        warn_if_exposed(network, runner.send)
        limits = Limits(scanner.volumes, scanner.end_after_s, scanner.tr_s, runs)
        assembler = Assembler(runner, limits)
        intake = Intake(assembler, runner.send, by_arrival=scanner.nifti_order == "arrival")

        def take_what_came() -> bool:
            files = watcher.wait()
            for file in files:
                try:
                    intake.take(file, time.monotonic())
                except Exception as error:  # Even our own mistake must not end a scan.
                    text = f"A file could not be dealt with. Please report this: {cause(error)}"
                    runner.send(alert("error", "internal_error", text))
            for event in service.take_events():
                runner.send(event)
            if not files:  # While there is a backlog, an overdue volume may well be in it.
                intake.tick(time.monotonic())
                assembler.tick(time.monotonic())
            display.refresh()
            return bool(files)

        exclude = out if out.resolve().is_relative_to(watch.resolve()) else None
        watcher = FolderWatcher(watch, runner.send, poll=scanner.poll, exclude=exclude)
        with closing(watcher):
            service.publisher.set_state("waiting")
            display.refresh()
            display.say(
                f"Ready: watching {watch}, recording in {out}, "
                f"publishing on {network.bind}:{network.port} ({backend.name})."
            )
            on_ready()
            try:
                while not stop.is_set() and not assembler.done:
                    take_what_came()
                if not assembler.done:
                    _catch_up(take_what_came)
            finally:
                intake.report_all()
                assembler.end_run("stopped")
                display.refresh()


def _catch_up(take_what_came: Callable[[], bool]) -> None:
    """Take the files that were finished before a stop. Only time with nothing to do counts."""
    idle_s, deadline = 0.0, time.monotonic() + _LONGEST_CATCH_UP_S
    while idle_s < _LAST_LOOK_S and (began := time.monotonic()) < deadline:
        if not take_what_came():
            idle_s += time.monotonic() - began


def _export_folder(plan: Plan) -> Path:
    watch, out = plan.study.scanner.watch, plan.study.output.folder
    if watch is None:
        raise UserError(
            "Say where the scanner writes: give --watch, or scanner.watch in the study."
        )
    if watch.exists() and not watch.is_dir():
        raise UserError(f"--watch needs a folder, and {watch} is a file.")
    if out is not None and out.resolve() == watch.resolve():
        raise UserError("--watch and --out must be different folders.")
    return watch
