"""``rtfmri calibrate`` and ``rtfmri paradigm``, which join through entry points."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from rtfmri.cli import options
from rtfmri.core.errors import UserError
from rtfmri.core.text_files import write_new

_SHORTCUTS = {name: options.SHORTCUTS[name] for name in ("tr", "skip", "reference", "device")} | {
    "mask": ("preprocess", "mask"),
    "volumes": ("calibration", "volumes"),
    "smooth": ("calibration", "smooth_fwhm_mm"),
    "classifier": ("calibration", "kind"),
    "lag": ("calibration", "lag_s"),
}


def calibrate(
    context: Context,
    runs: options.Runs,
    out: Annotated[
        Path, Option(metavar="MODEL", help="The model file. Its report goes beside it.")
    ],
    events: options.EventsOfRuns = None,
    classifier: Annotated[
        str | None, Option(metavar="softmax|hidden|svm", help="The kind (default softmax).")
    ] = None,
    lag: Annotated[float | None, Option(metavar="S", help="The BOLD lag (default 5).")] = None,
    smooth: Annotated[
        float | None, Option(metavar="MM", help="Smoothing, as FWHM (default 4).")
    ] = None,
    mask: options.Mask = None,
    study: options.Study = None,
    tr: options.Tr = None,
    skip: options.Skip = None,
    volumes: options.Volumes = None,
    reference: options.Reference = None,
    device: options.Device = None,
) -> None:
    """Train a classifier, and report how good it is."""
    from calibration import stored, verdict
    from calibration.report import report_html
    from calibration.training import train
    from rtfmri.cli.status import StatusDisplay
    from rtfmri.inputs.study.file import read_settings
    from rtfmri.offline.sources import find_sources
    from rtfmri.processing.device.selection import open_devices

    display = StatusDisplay(None)
    notify = display.show_now
    given = options.shortcut_settings(context.params, _SHORTCUTS)
    settings = read_settings(study) if study else None
    sources = find_sources(runs, events or [], settings, given, notify)
    studies = [stored.checked_study(source, given, notify) for source in sources]
    stored.check_destination(out)
    devices = open_devices(studies[0].settings.compute)
    display.say(str(devices))
    feature_space, examples = stored.collect(sources, studies, devices, notify)
    result = train(feature_space, examples)
    saved = stored.save(out, result.model, report_html(result))
    for line in verdict.summary(result):
        display.say(line)
    for warning in verdict.warnings(result):
        notify(warning)
    display.say(saved)


def paradigm(
    conditions: Annotated[
        list[str], Argument(metavar="CONDITION...", help="The tasks. Rest is always added.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The BIDS events file to write.")],
    block: Annotated[float, Option(metavar="S", help="The length of a block.")] = 20.0,
    rounds: Annotated[
        int | None,
        Option(
            metavar="N",
            min=1,
            max=100,
            help="How often each transition occurs. By default, enough for four blocks of a class.",
        ),
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="Chooses the order.")] = 0,
) -> None:
    """Write a training paradigm in which every class follows every other."""
    from calibration.paradigm import length_s, make_paradigm
    from rtfmri.core.timeline import conditions_of
    from rtfmri.inputs.study.events import events_text

    if not 2 <= block <= 600:
        raise UserError(f"--block must be from 2 to 600 seconds, not {block:g}.")
    events = make_paradigm(conditions, block, rounds, seed)
    write_new(out, events_text(events))
    names = ", ".join(map(repr, conditions_of(events)))
    print(f"Wrote {len(events)} blocks of {names} to {out}. Scan for {length_s(events):g} s.")
