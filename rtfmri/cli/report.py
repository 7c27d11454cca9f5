"""``rtfmri report``: writing a recorded run's report again, unblinded if asked."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtfmri.core.errors import UserError, cause


def report(
    run: Annotated[Path, Argument(metavar="RUN", help="A recorded run's folder.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default the run's own report is replaced.")
    ] = None,
    unblind: Annotated[
        bool, Option("--unblind", help="Say whether the feedback was sham, and add the true one.")
    ] = False,
) -> None:
    """Write a recorded run's report again."""
    from rtfmri.outputs.recording import layout
    from rtfmri.outputs.recording.reading import Recording
    from rtfmri.outputs.recording.writing import write_atomically
    from rtfmri.outputs.report.page import report_html

    recording = Recording.find(run)
    if recording is None:
        raise UserError(f"{run} is not a recorded run: give a folder such as recordings/run-001.")
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"--out needs the name of an HTML file, such as report.html, not {out}.")
    try:
        page = report_html(recording, unblind=unblind)
    except (OSError, EOFError, ValueError, LookupError, TypeError) as error:
        raise UserError(f"The recording is damaged: {cause(error)}.") from error
    ending = layout.UNBLINDED_REPORT if unblind else layout.REPORT
    path = out or recording.files[ending]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, page.encode())
    except OSError as error:
        raise UserError(f"Cannot write {path}: {cause(error)}.") from error
    if alert := recording.gaps.alert:
        print(f"Warning: {alert.text}")
    print(f"Wrote {path}.")
