"""Runs that lie complete on disk: a 4D file, or a folder of scanner files."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rtfmri.errors import UserError
from rtfmri.messages import Message, Send, alert
from rtfmri.scanner.contents import Unreadable, Unwanted
from rtfmri.scanner.files import FileReader, is_candidate, natural_order
from rtfmri.scanner.numbering import NAMING_ADVICE, Numbering
from rtfmri.volume import Series, Volume


@dataclass
class StoredRun:
    """The files of one series, by the index of their first volume."""

    series: Series
    reader: FileReader
    files: dict[int, Path] = field(default_factory=dict)
    count: int = 0

    @property
    def length(self) -> int:
        """The number of volumes, missing ones included."""
        return max(self.count, max(self.files) + 1)

    def volumes(self) -> Iterator[Volume]:
        """Read the volumes in order, one at a time."""
        for first, path in sorted(self.files.items()):
            try:
                for index, image in enumerate(self.reader.images(self.reader.read(path)), first):
                    yield Volume(self.series, index, image)
            except (Unreadable, Unwanted) as error:
                raise UserError(f"Cannot read {self.reader.namer.name(path)}: {error}.") from error


def check_skip(skip: int, length: int) -> None:
    if skip >= length:
        raise UserError(f"--skip {skip} leaves nothing of a run of {length} volumes.")


def list_files(folder: Path) -> list[Path]:
    """Return every file in and below a folder, in natural order."""
    return sorted((path for path in folder.rglob("*") if path.is_file()), key=natural_order)


def refusal(error: Unreadable | Unwanted, name: str) -> Message:
    """Return the alert for a file that gives no volume."""
    if isinstance(error, Unwanted):
        return alert("info", "series_skipped", f"Skipped {name} and those like it: {error}.")
    return alert("warning", "unreadable_file", f"Cannot read {name}: {error}.")


def find_runs(source: Path, send: Send, *, by_arrival: bool = False) -> list[StoredRun]:
    """Return the runs in a file or folder, and `send` an alert for whatever is left out."""
    if not source.exists():
        raise UserError(f"There is no file or folder {source}.")
    reader, numbering = FileReader(), Numbering(by_arrival=by_arrival)
    runs: dict[str, StoredRun] = {}
    refused: dict[object, tuple[Unreadable | Unwanted, Path]] = {}
    paths = [p for p in list_files(source) if is_candidate(p.name)] if source.is_dir() else [source]
    for path in paths:
        try:
            contents = reader.read(path)
            series, index = numbering.place(path, contents)
            if contents.count == 1:
                list(reader.images(contents))  # One broken file must not end the run around it.
        except (Unreadable, Unwanted) as error:
            kind = (error.series, str(error)) if isinstance(error, Unwanted) else path
            refused.setdefault(kind, (error, path))
            numbering.reserve(path)
            continue
        run = runs.setdefault(series.key, StoredRun(series, reader))
        if run.files.setdefault(index, path) is path:
            run.count += contents.count
        if index == min(run.files):
            run.series = series

    alerts = [refusal(error, reader.namer.name(path)) for error, path in refused.values()]
    if not runs:
        reasons = " ".join(message["text"] for message in alerts[:3]) or "The folder is empty."
        raise UserError(f"Found no volumes. {reasons}")
    if len(runs) > 1 and all(run.count == 1 and not run.series.identified for run in runs.values()):
        raise UserError(f"The NIfTI files do not form a run. {NAMING_ADVICE}")
    # Beside a 4D run, a lone volume is a mask or an anatomy; beside an original, a copy is a twin.
    wanted = [run for run in runs.values() if run.count > 1] or list(runs.values())
    wanted = [run for run in wanted if not run.series.scanner_corrected] or wanted
    for run in runs.values():
        if not any(run is other for other in wanted):
            reason = "the scanner corrected it" if run.count > 1 else "it is a single volume"
            name = reader.namer.name(run.files[min(run.files)])
            alerts.append(refusal(Unwanted(reason, run.series.key), name))
    for message in alerts:
        send(message)
    return sorted(wanted, key=lambda run: run.series.number or 0)
