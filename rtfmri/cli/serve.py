"""``rtfmri serve``."""

from typing import Annotated

from typer import Context, Option

from rtfmri.cli import options
from rtfmri.core.garbage import quick_imports


def serve(
    context: Context,
    watch: options.Watch = None,
    out: options.Out = None,
    port: options.Port = None,
    poll: Annotated[bool, Option("--poll", help="Do without file events.")] = False,
    runs: Annotated[int | None, Option(metavar="N", min=1, help="Exit after N runs.")] = None,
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
    """Watch an export folder; analyse, publish and record each run."""
    from rtfmri.core.timing import stop_on_signals

    with stop_on_signals(outlast_terminal=True) as stop:
        with quick_imports():
            from rtfmri.cli.status import open_display
            from rtfmri.cli.terminal import printing_in_background
            from rtfmri.inputs.study.file import merge, read_settings, validate
            from rtfmri.inputs.study.study import load_study
            from rtfmri.server.serve import serve as run_server

        settings = read_settings(study) if study else {}
        settings = merge(settings, options.shortcut_settings(context.params))
        loaded = load_study(validate(settings))
        with printing_in_background(), open_display() as display:
            run_server(loaded, display, stop, runs=runs, study_file=study)
