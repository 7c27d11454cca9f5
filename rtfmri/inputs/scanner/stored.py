"""Runs that lie complete on disk: a 4D file, or a folder of scanner files."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.limits import MAX_IMAGE_VOXELS
from rtfmri.core.messages import Message, Send
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.moco_series import TWIN
from rtfmri.inputs.scanner.numbering import NAMING_ADVICE, Numbering
from rtfmri.inputs.scanner.reader import FileReader, is_candidate, natural_order
from rtfmri.inputs.scanner.refusals import refusal
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.slices import Stack, stack_all
from rtfmri.inputs.scanner.volume_file import (
    Found,
    ImageFileError,
    IncompleteFile,
    SeriesInfo,
    SeriesSkipped,
    Slice,
    VolumeFile,
    check_shape,
)

_DEFAULT = Selection()


@dataclass(frozen=True)
class Piece:
    """One or more whole volumes, and the files that they are read from."""

    series: Series
    paths: tuple[Path, ...]
    count: int
    images: Callable[[], Iterator[Array3D]]


@dataclass
class StoredRun:
    """The pieces of one series, by the index of their first volume."""

    series: Series
    label: SeriesInfo
    reader: FileReader
    pieces: dict[int, Piece] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return sum(piece.count for piece in self.pieces.values())

    @property
    def length(self) -> int:
        """The number of volumes, missing ones included."""
        return max(first + piece.count for first, piece in self.pieces.items())

    @property
    def first_file(self) -> Path:
        return self.pieces[min(self.pieces)].paths[0]

    def volumes(self) -> Iterator[Volume]:
        """Read the volumes in order, one at a time."""
        for first, piece in sorted(self.pieces.items()):
            try:
                for index, image in enumerate(piece.images(), first):
                    yield Volume(self.series, index, image)
            except (ImageFileError, SeriesSkipped) as error:
                name = self.reader.namer.name(piece.paths[0])
                raise UserError(f"Cannot read {name}: {error}.") from error


class Survey:
    """What files hold under a selection. No pixels are kept."""

    def __init__(self, paths: Sequence[Path], selection: Selection, reader: FileReader) -> None:
        self.reader = reader
        self.files: dict[SeriesInfo, list[Path]] = defaultdict(list)
        """Every series, wanted or not."""
        self.refused: dict[object, tuple[ImageFileError | SeriesSkipped, Path]] = {}
        self._runs: dict[str, StoredRun] = {}
        self._numbering = Numbering(by_arrival=selection.by_arrival)
        self._slices: dict[SeriesInfo, dict[Slice, Path]] = defaultdict(dict)
        for path in dict.fromkeys(map(pairs.header_file, paths)):
            try:
                found = reader.scan(path)
                for each in found:
                    self.files[each.label].append(path)
                self._take(path, selection.choose(found))
            except SeriesSkipped as error:
                self.refused.setdefault((error.series, str(error)), (error, path))
            except ImageFileError as error:
                self.refused[path] = (error, path)
                self._numbering.reserve(path)
        for label, slices in self._slices.items():
            self._stack(label, slices)
        self.runs = sorted(self._runs.values(), key=lambda run: run.series.number or 0)
        for run in self.runs:
            first, *rest = (run.pieces[index].series for index in sorted(run.pieces)[:2])
            run.series = first.confirmed_by(rest[0]) if rest else first

    def _take(self, path: Path, found: Found) -> None:
        label, contents = found.label, self.reader.open(found)
        if isinstance(contents, Slice):
            self._slices[label][replace(contents, image=partial(self._slice, path, label))] = path
            return
        if contents.count == 1:
            list(self.reader.images(contents))  # One broken file must not end the run around it.
        series, index = self._numbering.place(path, contents)
        images = partial(self._images, path, label)
        self._add(label, index, Piece(series, pairs.members(path), contents.count, images))

    def _stack(self, label: SeriesInfo, slices: dict[Slice, Path]) -> None:
        for stack in stack_all(list(slices)):
            try:
                if isinstance(stack, ImageFileError):
                    raise stack
                check_shape(stack.series.grid.shape, self.reader.most_voxels)
            except ImageFileError as error:
                incomplete = IncompleteFile(error, label.number)
                self.refused[label, str(error)] = (incomplete, self.files[label][0])
                continue
            paths = tuple(slices[each] for each in sorted(stack.slices, key=lambda s: s.instance))
            self._add(label, stack.index, Piece(stack.series, paths, 1, partial(_stacked, stack)))

    def _add(self, label: SeriesInfo, index: int, piece: Piece) -> None:
        run = self._runs.setdefault(piece.series.key, StoredRun(piece.series, label, self.reader))
        earlier = run.pieces.setdefault(index, piece)
        if earlier is not piece and not np.array_equal(
            next(earlier.images()), next(piece.images()), equal_nan=True
        ):
            error = ImageFileError(f"another file gives other voxels for the same volume, {index}")
            self.refused[piece.paths[0]] = (error, piece.paths[0])

    def _reopen(self, path: Path, label: SeriesInfo) -> VolumeFile | Slice:
        for found in self.reader.scan(path):
            if found.label == label:
                return self.reader.open(found)
        raise ImageFileError("it has changed since it was first read")

    def _slice(self, path: Path, label: SeriesInfo) -> Array3D:
        contents = self._reopen(path, label)
        assert isinstance(contents, Slice)
        return contents.image()

    def _images(self, path: Path, label: SeriesInfo) -> Iterator[Array3D]:
        contents = self._reopen(path, label)
        assert isinstance(contents, VolumeFile)
        return self.reader.images(contents)


def _stacked(stack: Stack) -> Iterator[Array3D]:
    yield stack.image()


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
            error = SeriesSkipped(reason, run.series.key, run.series.number)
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
