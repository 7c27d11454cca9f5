"""``rtfmri simulate`` and ``rtfmri demo``, which join the command line through entry points."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from rtfmri.core.errors import UserError, cause
from rtfmri.core.timing import check_speed, stop_on_signals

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
            metavar="mosaic|enhanced|ge|parrec|nifti",
            help="By default: mosaic for the virtual subject, nifti for a 4D file, "
            "and a folder's files as they are.",
        ),
    ] = None,
    fault: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A fault to rehearse: pieces, prefilled, renamed, stalled, burst, shuffled, "
            "repeated, rewritten, lost, clutter, twins, aborted, blank, spiked, or all. "
            "May be repeated.",
        ),
    ] = None,
    speed: Annotated[
        float, Option(metavar="X", help="How many times faster than a real scanner.")
    ] = 1.0,
    tr: Annotated[
        float | None, Option(metavar="S", min=0.01, max=60, help="The TR, in place of the input's.")
    ] = None,
    volumes: Annotated[int | None, Option(metavar="N", min=1, help="Stop after N volumes.")] = None,
    events: Annotated[
        Path | None, Option(metavar="FILE", help="BIDS events for the virtual subject to follow.")
    ] = None,
    artefacts: Annotated[
        bool,
        Option(
            "--artefacts", help="Give the virtual subject drift, spikes and task-locked motion."
        ),
    ] = False,
    seed: Seed = 0,
    truth: Annotated[
        Path | None, Option(metavar="DIR", help="Write the virtual subject's ground truth here.")
    ] = None,
) -> None:
    """Play a run, or the virtual subject, as a scanner would."""
    from threadpoolctl import threadpool_limits

    from rtfmri.inputs.study.events import read_events
    from simulator import export, sources
    from simulator.faults import parse_faults
    from simulator.paradigm import MOTOR_EVENTS
    from simulator.subject import VirtualSubject

    check_speed(speed)
    export.check_format(file_format)
    faults = parse_faults(fault or [])
    if source is not None and (events or truth or artefacts):
        raise UserError(
            "--events, --artefacts and --truth are for the virtual subject: give no INPUT."
        )
    task = read_events(events, tr or 1.0) if events else MOTOR_EVENTS
    # Idle BLAS threads spin, and the server may be sharing this computer.
    with stop_on_signals() as stop, threadpool_limits(1):
        if source is None:
            subject = VirtualSubject(seed, tr_s=tr or 1.0, artefacts=artefacts)
            deliveries = sources.virtual_run(
                subject, task, to, file_format or "mosaic", volumes, faults
            )
        else:
            deliveries = sources.stored_runs(source, to, file_format, tr, volumes, faults)
        written = export.play(deliveries, to, speed, stop)
        print(f"Wrote {written} volumes to {to}.")
    if truth is not None:
        try:
            sources.write_truth(truth, subject, task)
        except OSError as error:
            raise UserError(f"Cannot write the truth to {truth}: {cause(error)}.") from error


def demo(
    app: Annotated[
        str, Argument(metavar="[APP]", help="'pendulum', 'keyboard' or 'thermometer'.")
    ] = "pendulum",
    text: Annotated[
        str | None, Option(metavar="WORDS", help="What to type (default HELLO WORLD).")
    ] = None,
    headless: Annotated[bool, Option("--headless", help="Open no window.")] = False,
    speed: Annotated[
        float | None,
        Option(
            metavar="X",
            help="At most X times a real scanner's pace. By default 5, or no limit when headless.",
        ),
    ] = None,
    seconds: Annotated[
        int | None,
        Option(
            metavar="S",
            min=10,
            help="How long to balance (420) or regulate (240), or at most to type.",
        ),
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the recordings.")] = Path(
        "rtfmri-demo"
    ),
) -> None:
    """Prepare a virtual subject, which then plays an app by thought. Needs no data."""
    from simulator.demo import run_demo
    from simulator.games import make_game

    if speed is not None:
        check_speed(speed)
    if not run_demo(make_game(app, seed, text, seconds), out, speed, seed, headless):
        raise Exit(1)
