"""``rtfmri simulate`` and ``rtfmri demo``, which join the command line through entry points."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from rtfmri.errors import UserError, cause
from rtfmri.pacing import check_speed

Speed = Annotated[float, Option(metavar="X", help="How many times faster than a real scanner.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="Seeds the virtual subject.")]


def simulate(
    to: Annotated[Path, Option(metavar="DIR", help="The export folder to write into.")],
    source: Annotated[
        Path | None,
        Argument(
            metavar="[INPUT]",
            help="A 4D file, a folder of scanner files or a recorded run. "
            "By default, the virtual subject.",
        ),
    ] = None,
    file_format: Annotated[
        str | None,
        Option(
            "--format",
            metavar="mosaic|nifti",
            help="By default: mosaic for the virtual subject, nifti for a 4D file, "
            "and a folder's files as they are.",
        ),
    ] = None,
    speed: Speed = 1.0,
    tr: Annotated[
        float | None, Option(metavar="S", min=0.01, max=60, help="The TR, in place of the input's.")
    ] = None,
    volumes: Annotated[int | None, Option(metavar="N", min=1, help="Stop after N volumes.")] = None,
    events: Annotated[
        Path | None, Option(metavar="FILE", help="BIDS events for the virtual subject to follow.")
    ] = None,
    seed: Seed = 0,
    truth: Annotated[
        Path | None, Option(metavar="DIR", help="Write the virtual subject's ground truth here.")
    ] = None,
) -> None:
    """Play a run, or the virtual subject, as a scanner would."""
    from threadpoolctl import threadpool_limits

    from rtfmri.shell import stop_on_signals
    from rtfmri.study.events import read_events
    from simulator import export, sources
    from simulator.paradigm import MOTOR_EVENTS
    from simulator.subject import VirtualSubject

    check_speed(speed)
    export.check_format(file_format)
    if source is not None and (events or truth):
        raise UserError("--events and --truth are for the virtual subject: give no INPUT.")
    task = read_events(events) if events else MOTOR_EVENTS
    # Idle BLAS threads spin, and the server may be sharing this computer.
    with stop_on_signals() as stop, threadpool_limits(1):
        if source is None:
            subject = VirtualSubject(seed, tr_s=tr or 1.0)
            deliveries = sources.virtual_run(subject, task, to, file_format or "mosaic", volumes)
        else:
            deliveries = sources.stored_runs(source, to, file_format, tr, volumes)
        print(f"Wrote {export.play(deliveries, to, speed, stop)} volumes to {to}.")
    if truth is not None:
        try:
            sources.write_truth(truth, subject, task)
        except OSError as error:
            raise UserError(f"Cannot write the truth to {truth}: {cause(error)}.") from error


def demo(
    headless: Annotated[
        bool, Option("--headless", help="Print plain lines, with no live display.")
    ] = False,
    speed: Speed = 5.0,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the recording.")] = Path(
        "rtfmri-demo"
    ),
) -> None:
    """Scan a virtual subject live and find its motor areas. Needs no data."""
    from simulator.demo import run_demo

    check_speed(speed)
    if not run_demo(out, speed, seed, headless):
        raise Exit(1)
