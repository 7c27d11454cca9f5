"""``rtfmri doctor``."""

import shutil
import sys
import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit

from rtfmri.cli import options

_INDENT = 21


def doctor(
    context: Context,
    folder: Annotated[
        Path | None, Argument(metavar="[FOLDER]", help="Files from your scanner, to try out.")
    ] = None,
    watch: options.Watch = None,
    out: options.Out = None,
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
    """Check the install, study, folders and ports, and say what each series in FOLDER would be."""
    from rtfmri.cli.doctor.checkup import examine
    from rtfmri.cli.status import printable

    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else sys.maxsize
    failures = 0
    for verdict, subject, text in examine(study, options.shortcut_settings(context.params), folder):
        failures += verdict == "fail"
        start = f"{verdict.upper():<6}{subject} ".ljust(_INDENT)
        for line in text.splitlines():
            filled = textwrap.fill(
                printable(line),
                width,
                initial_indent=start,
                subsequent_indent=" " * _INDENT,
                break_on_hyphens=False,
            )
            print(filled, flush=True)
            start = " " * _INDENT
    print(f"\n{failures} problem(s) to put right." if failures else "\nNo problem found.")
    if failures:
        raise Exit(1)
