"""Runs that lie complete on disk: a 4D file, or a folder of scanner files."""

from dataclasses import replace
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.image import Volume
from rtfmri.core.limits import MAX_IMAGE_VOXELS
from rtfmri.core.messages import Message, Send
from rtfmri.inputs.scanner.moco_series import TWIN
from rtfmri.inputs.scanner.numbering import NAMING_ADVICE
from rtfmri.inputs.scanner.reader import FileReader, is_candidate, natural_order
from rtfmri.inputs.scanner.refusals import refusal
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.survey import StoredRun, Survey
from rtfmri.inputs.scanner.volume_file import Unwanted

_DEFAULT = Selection()


def check_skip(skip: int, length: int) -> None:
    if skip >= length:
        raise UserError(f"--skip {skip} leaves nothing of a run of {length} volumes.")


def list_files(folder: Path) -> list[Path]:
    """Return every file in and below a folder, in natural order."""
    return sorted((path for path in folder.rglob("*") if path.is_file()), key=natural_order)


def survey(source: Path, selection: Selection, reader: FileReader | None = None) -> Survey:
    """Read a file or folder. With no settings, its only series is taken whatever it is."""
    if not source.exists():
        raise UserError(f"There is no file or folder {source}.")
    paths = [p for p in list_files(source) if is_candidate(p.name)] if source.is_dir() else [source]
    found = Survey(paths, selection, reader or FileReader())
    labels = list(found.files)
    if selection.is_default and all(map(selection.objection, labels)):
        any_kind = replace(selection, any_kind=True)
        plain = [label for label in labels if any_kind.objection(label) is None]
        if len(labels) == 1 or (len(plain) == 1 and len({label.number for label in labels}) == 1):
            only = (plain or labels)[0]
            return Survey(paths, replace(any_kind, part=only.part, echo=only.echo), found.reader)
    return found


def passed_over(run: StoredRun, runs: list[StoredRun]) -> str | None:
    """Return why a run that the selection allows is still left out, for the others beside it."""
    several = [other for other in runs if other.count > 1]
    if run.count == 1 and several:
        return "it is a single volume"
    originals = [other for other in several or runs if not other.series.scanner_corrected]
    if run.series.scanner_corrected and originals:
        return TWIN
    return None


def find_runs(source: Path, send: Send, selection: Selection = _DEFAULT) -> list[StoredRun]:
    """Return the runs in a file or folder, and `send` an alert for whatever is left out."""
    found = survey(source, selection)
    runs, alerts, name = found.runs, _alerts(found), found.reader.namer.name
    if not runs:
        raise UserError(f"Found no run. {_reasons(alerts)}")
    if len(runs) > 1 and all(run.count == 1 and not run.series.identified for run in runs):
        raise UserError(f"The NIfTI files do not form a run. {NAMING_ADVICE}")
    wanted = []
    for run in runs:
        if reason := passed_over(run, runs):
            error = Unwanted(reason, run.series.key, run.series.number)
            alerts.append(refusal(error, name(run.first_file)))
        else:
            wanted.append(run)
    for message in alerts:
        send(message)
    return wanted


def read_first_volume(path: Path, role: str, alone: bool = False) -> Volume:
    """Read the first volume of a file or folder that the user named. It may have to be `alone`."""
    try:
        found = survey(path, _DEFAULT, FileReader(MAX_IMAGE_VOXELS))
        if len(found.runs) != 1:
            several = "It holds several series."
            raise UserError(several if found.runs else _reasons(_alerts(found)))
        if alone and (count := found.runs[0].count) > 1:
            raise UserError(f"It has {count} volumes. Save the one that you mean by itself.")
        return next(found.runs[0].volumes())
    except UserError as error:
        raise UserError(f"The {role} cannot be used. {error}") from error


def _alerts(found: Survey) -> list[Message]:
    return [refusal(error, found.reader.namer.name(path)) for error, path in found.refused.values()]


def _reasons(alerts: list[Message]) -> str:
    texts = list(dict.fromkeys(message["text"] for message in alerts))
    more = " 'rtfmri doctor FOLDER' lists the rest." if len(texts) > 5 else ""
    return " ".join(texts[:5]) + more or "The folder is empty."
