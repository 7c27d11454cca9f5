"""``rtfmri doctor``: its options, and how it prints what it finds."""

import shutil
import sys
import textwrap
from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit

from rtfmri.cli import options
from rtfmri.cli.doctor import Finding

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

    verdicts: Counter[str] = Counter()
    for finding in examine(study, options.shortcut_settings(context.params), folder):
        _print_finding(finding)
        verdicts[finding.verdict] += 1
    if verdicts["fail"]:
        print(f"\n{verdicts['fail']} problem(s) to put right.")
        raise Exit(1)
    if verdicts["warn"]:
        print(f"\n{verdicts['warn']} warning(s) to look into before the scan.")
    else:
        print("\nNo problem found.")


def _print_finding(finding: Finding) -> None:
    """Print the verdict and subject, and the text beside them. Only a terminal gets it wrapped."""
    from rtfmri.cli.status import printable

    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else sys.maxsize
    start = f"{finding.verdict.upper():<6}{finding.subject} ".ljust(_INDENT)
    for line in finding.text.splitlines():
        filled = textwrap.fill(
            printable(line),
            width,
            initial_indent=start,
            subsequent_indent=" " * _INDENT,
            break_on_hyphens=False,
        )
        print(filled, flush=True)
        start = " " * _INDENT
