"""Reading every header in a folder, to learn what series it holds."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Image, Series, Volume
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.numbering import Numbering
from rtfmri.inputs.scanner.reader import FileReader
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.slices import Stack, stack_all
from rtfmri.inputs.scanner.volume_file import (
    Contents,
    Found,
    Incomplete,
    Label,
    Slice,
    Unreadable,
    Unwanted,
    check_shape,
)


@dataclass(frozen=True)
class Piece:
    """One or more whole volumes, and the files that they are read from."""

    series: Series
    paths: tuple[Path, ...]
    count: int
    images: Callable[[], Iterator[Image]]


@dataclass
class StoredRun:
    """The pieces of one series, by the index of their first volume."""

    series: Series
    label: Label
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
            except (Unreadable, Unwanted) as error:
                name = self.reader.namer.name(piece.paths[0])
                raise UserError(f"Cannot read {name}: {error}.") from error


class Survey:
    """What files hold under a selection. No pixels are kept."""

    def __init__(self, paths: Sequence[Path], selection: Selection, reader: FileReader) -> None:
        self.reader = reader
        self.files: dict[Label, list[Path]] = defaultdict(list)
        """Every series, wanted or not."""
        self.refused: dict[object, tuple[Unreadable | Unwanted, Path]] = {}
        self._runs: dict[str, StoredRun] = {}
        self._numbering = Numbering(by_arrival=selection.by_arrival)
        self._slices: dict[Label, dict[Slice, Path]] = defaultdict(dict)
        for path in dict.fromkeys(map(pairs.header_file, paths)):
            try:
                found = reader.scan(path)
                for each in found:
                    self.files[each.label].append(path)
                self._take(path, selection.choose(found))
            except Unwanted as error:
                self.refused.setdefault((error.series, str(error)), (error, path))
            except Unreadable as error:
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

    def _stack(self, label: Label, slices: dict[Slice, Path]) -> None:
        for stack in stack_all(list(slices)):
            try:
                if isinstance(stack, Unreadable):
                    raise stack
                check_shape(stack.series.grid.shape, self.reader.most_voxels)
            except Unreadable as error:
                incomplete = Incomplete(error, label.number)
                self.refused[label, str(error)] = (incomplete, self.files[label][0])
                continue
            paths = tuple(slices[each] for each in sorted(stack.slices, key=lambda s: s.instance))
            self._add(label, stack.index, Piece(stack.series, paths, 1, partial(_stacked, stack)))

    def _add(self, label: Label, index: int, piece: Piece) -> None:
        run = self._runs.setdefault(piece.series.key, StoredRun(piece.series, label, self.reader))
        earlier = run.pieces.setdefault(index, piece)
        if earlier is not piece and not np.array_equal(
            next(earlier.images()), next(piece.images()), equal_nan=True
        ):
            error = Unreadable(f"another file gives other voxels for the same volume, {index}")
            self.refused[piece.paths[0]] = (error, piece.paths[0])

    def _reopen(self, path: Path, label: Label) -> Contents | Slice:
        for found in self.reader.scan(path):
            if found.label == label:
                return self.reader.open(found)
        raise Unreadable("it has changed since it was first read")

    def _slice(self, path: Path, label: Label) -> Image:
        contents = self._reopen(path, label)
        assert isinstance(contents, Slice)
        return contents.image()

    def _images(self, path: Path, label: Label) -> Iterator[Image]:
        contents = self._reopen(path, label)
        assert isinstance(contents, Contents)
        return self.reader.images(contents)


def _stacked(stack: Stack) -> Iterator[Image]:
    yield stack.image()
