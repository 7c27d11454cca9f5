"""Writing a run into a folder at its TR, as a scanner's export does."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

import nibabel as nib

from rtfmri.errors import UserError, cause, suggest
from rtfmri.pacing import Pacer, Stop
from rtfmri.recording.writing import nifti_header
from rtfmri.scanner.stored import StoredRun, list_files
from rtfmri.volume import Series, Volume
from simulator.mosaic import MosaicWriter

FORMATS = ("mosaic", "nifti")
_SERIES_NUMBER = re.compile(r"(?:001_(\d{6})_\d{6}\.dcm|run-(\d+)_vol-\d+\.nii)")


@dataclass(frozen=True)
class Delivery:
    """The files of one volume, by relative path, and the scanner time since the last delivery."""

    files: dict[str, bytes]
    after_s: float


def check_format(name: str | None) -> None:
    if name not in (None, *FORMATS):
        raise UserError(f"There is no format {name!r}. {suggest(name or '', FORMATS)}")


def next_series_number(folder: Path) -> int:
    """Return a number that no simulated series in the folder has."""
    matches = (_SERIES_NUMBER.fullmatch(path.name) for path in folder.glob("*"))
    return max((int(match[1] or match[2]) for match in matches if match), default=0) + 1


def encoded(
    series: Series, volumes: Iterable[Volume], file_format: str, number: int
) -> Iterator[Delivery]:
    """Yield the volumes of a series, whose TR must be known, as files of a format."""
    assert series.tr_s is not None
    mosaic = MosaicWriter(series, number) if file_format == "mosaic" else None
    previous = None
    for volume in volumes:
        files = dict([mosaic.encode(volume)]) if mosaic else _nifti_files(series, volume, number)
        yield Delivery(files, series.tr_s * (1 if previous is None else volume.index - previous))
        previous = volume.index


def _nifti_files(series: Series, volume: Volume, number: int) -> dict[str, bytes]:
    stem = f"run-{number:03d}_vol-{volume.index:05d}"
    header = nifti_header(series.grid)
    sidecar = {
        "RepetitionTime": series.tr_s,
        "SliceTiming": series.slice_times_s,
        "SliceEncodingDirection": "ijk"[series.slice_axis],
    }
    known = {name: value for name, value in sidecar.items() if value is not None}
    return {
        f"{stem}.json": json.dumps(known).encode(),
        f"{stem}.nii": nib.Nifti1Image(volume.data, series.grid.affine, header).to_bytes(),
    }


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

    def delivery(path: Path, after_s: float) -> Delivery:
        return Delivery({str(prefix / path.relative_to(source)): path.read_bytes()}, after_s)

    in_runs = {path for run in runs for path in run.files.values()}
    yield from (delivery(path, 0) for path in paths if path not in in_runs)
    for run in runs:
        previous = min(run.files) - 1
        for index, path in sorted(run.files.items()):
            if limit is None or index < limit:
                yield delivery(path, (index - previous) * (run.series.tr_s or 0))
            previous = index


def play(deliveries: Iterable[Delivery], to: Path, speed: float, stop: Stop) -> int:
    """Write the deliveries on time, never over another file. Return how many volumes went out."""
    pacer = Pacer(speed, stop.wait)
    written = 0
    try:
        for delivery in deliveries:
            if delivery.after_s:
                pacer.wait(delivery.after_s)
            if stop.is_set():
                break
            for name, content in delivery.files.items():
                (to / name).parent.mkdir(parents=True, exist_ok=True)
                with (to / name).open("xb") as file:
                    file.write(content)
            written += delivery.after_s > 0
    except OSError as error:
        raise UserError(f"Cannot export to the folder {to}: {cause(error)}.") from error
    return written
