"""``rtfmri replay``."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from rtfmri.cli import options
from rtfmri.core.garbage import quick_imports


def replay(
    context: Context,
    source: Annotated[
        Path,
        Argument(metavar="INPUT", help="A 4D file, a folder of scanner files or a recorded run."),
    ],
    out: options.Out = None,
    speed: Annotated[
        float | None, Option(metavar="X", help="Publish too, at X times the scanner's pace.")
    ] = None,
    port: options.Port = None,
    study: options.Study = None,
    events: options.Events = None,
    tr: options.Tr = None,
    skip: options.Skip = None,
    volumes: options.Volumes = None,
    smooth: options.Smooth = None,
    contrast: options.Contrast = None,
    model: options.Model = None,
    roi: options.Roi = None,
    reference: options.Reference = None,
    device: options.Device = None,
) -> None:
    """Run the live pipeline over stored data.

    A recorded run is replayed with its own settings, unless --study replaces them.
    """
    with quick_imports():
        from rtfmri.cli.status import open_display
        from rtfmri.cli.terminal import printing_in_background
        from rtfmri.core.timing import stop_on_signals
        from rtfmri.inputs.study.file import RawSettings, merge, read_settings, validate
        from rtfmri.inputs.study.protocols.protocol import RunProtocol
        from rtfmri.inputs.study.study import load_study
        from rtfmri.outputs.recording.reading import Recording
        from rtfmri.server.replay import replay as replay_runs

    recording = Recording.open(source)
    settings: RawSettings = {}
    events_if_no_file = RunProtocol()
    if study is not None:
        settings = read_settings(study)
    elif recording is not None:
        settings, events_if_no_file = recording.replay_settings, recording.protocol
    settings = merge(settings, options.shortcut_settings(context.params))
    loaded = load_study(validate(settings), events_if_no_file)
    printing = nullcontext() if speed is None else printing_in_background()
    with stop_on_signals() as stop, printing, open_display() as display:
        replay_runs(source, loaded, display, stop, speed=speed, recording=recording)
    if display.errors:
        raise Exit(1)
