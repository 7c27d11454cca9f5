"""Writing a run into a folder at its TR, as a scanner's export does."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Literal

from rtfmri.core.errors import UserError, cause, suggest
from rtfmri.core.image import Series, Volume
from rtfmri.core.timing import Pacer, Stop
from rtfmri.inputs.scanner.rehearsal import rehearsal_in
from rtfmri.inputs.scanner.stored import StoredRun, list_files
from simulator.formats import WRITERS
from simulator.formats.base import PLAIN, Files

Manner = Literal["whole", "pieces", "prefilled", "renamed", "over"]
"""How files are written. Only "over" replaces them, and is for files that were just made."""

_SERIES_NUMBER = re.compile(r"(?:001_(\d{6})_\d{6}\.dcm|run-(\d+)_vol-\d+\.nii|s?(\d{4}))")


@dataclass(frozen=True)
class Delivery:
    """Files that the virtual scanner writes together, such as those of one volume."""

    files: Files
    after_s: float
    """The scanner time since the last delivery."""
    is_volume: bool = True
    """Whether it counts as a volume of the run that is played."""
    manner: Manner = "whole"
    pause_s: float = 0.0
    """How long the files stay half written."""


def check_format(name: str | None) -> None:
    """Raise `UserError` if a format is named that cannot be written."""
    if name not in (None, *WRITERS):
        raise UserError(f"There is no format {name!r}. {suggest(name or '', WRITERS)}")


def next_series_number(folder: Path) -> int:
    """Return a number that no simulated series in the folder has."""
    highest = 0
    for path in folder.glob("*"):
        if match := _SERIES_NUMBER.fullmatch(path.name):
            number = next(group for group in match.groups() if group is not None)
            highest = max(highest, int(number))
    return highest + 1


def encoded(
    series: Series, volumes: Iterable[Volume], file_format: str, number: int
) -> Iterator[Delivery]:
    """Yield the volumes of a series, whose TR must be known, as files of a format."""
    assert series.tr_s is not None
    writer = WRITERS[file_format](series, number, PLAIN)
    previous = None
    for volume in volumes:
        steps = 1 if previous is None else volume.index - previous
        yield Delivery(writer.files(volume), series.tr_s * steps)
        previous = volume.index


def copied(source: Path, runs: list[StoredRun], to: Path, limit: int | None) -> Iterator[Delivery]:
    """Yield a folder's files as they are, volumes in order. Files of no run come first.

    If their names are taken in `to`, they go into a new folder inside it.
    """
    paths = list_files(source)
    prefixes = chain([Path()], (Path(f"repeat-{number}") for number in count(2)))
    prefix = next(
        prefix
        for prefix in prefixes
        if not any((to / prefix / path.relative_to(source)).exists() for path in paths)
    )

    def contents(chosen: Iterable[Path]) -> Files:
        return {str(prefix / path.relative_to(source)): path.read_bytes() for path in chosen}

    in_runs = {path for run in runs for piece in run.pieces.values() for path in piece.paths}
    for path in paths:
        if path not in in_runs:
            yield Delivery(contents([path]), 0, is_volume=False)
    for run in runs:
        previous = min(run.pieces) - 1
        for index, piece in sorted(run.pieces.items()):
            if limit is None or index < limit:
                yield Delivery(contents(piece.paths), (index - previous) * (run.series.tr_s or 0))
            previous = index


def play(deliveries: Iterable[Delivery], to: Path, speed: float, stop: Stop) -> int:
    """Write the deliveries on time. Return how many volumes went out."""
    pacer = Pacer(speed, stop.wait)
    written = 0
    try:
        with rehearsal_in(to, speed) as mark:
            for delivery in deliveries:
                if delivery.after_s:
                    pacer.wait(delivery.after_s)
                if stop.is_set():
                    break
                mark()
                write(delivery, to, lambda seconds: stop.wait(seconds / speed))
                if delivery.is_volume:
                    written += 1
    except OSError as error:
        raise UserError(f"Cannot export to the folder {to}: {cause(error)}.") from error
    return written


def write(delivery: Delivery, to: Path, wait: Callable[[float], object]) -> None:
    """Write the files of a delivery into the folder `to`, never over someone else's.

    `wait` is called with the delivery's pause while files are half written.
    """
    manner = delivery.manner
    staged = []
    for name, content in delivery.files.items():
        final = to / name
        final.parent.mkdir(parents=True, exist_ok=True)
        # Sidecars are small, and must be whole before their volume is.
        whole = manner in ("whole", "over") or name.endswith(".json")
        path = final.with_name(f"{final.name}.tmp") if manner == "renamed" and not whole else final
        if path != final and final.exists():
            raise FileExistsError(0, "File exists")
        part = len(content) if whole else len(content) * 2 // 3
        with path.open("wb" if manner == "over" else "xb") as file:
            if manner == "prefilled":
                file.truncate(len(content))
            file.write(content[:part])
        if not whole:
            staged.append((path, final, part, content))
    if staged:
        wait(delivery.pause_s)
    for path, final, part, content in staged:
        with path.open("r+b") as file:
            file.seek(part)
            file.write(content[part:])
        if path != final:
            path.rename(final)
