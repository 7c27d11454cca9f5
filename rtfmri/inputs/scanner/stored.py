"""Runs that lie complete on disk: a 4D file, or a folder of scanner files."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.limits import MAX_IMAGE_VOXELS
from rtfmri.core.results import Alert, Notify
from rtfmri.inputs.scanner.alerts import conflict_text, refusal
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.formats.base import check_shape
from rtfmri.inputs.scanner.formats.geometry import position_key
from rtfmri.inputs.scanner.listing import stamp
from rtfmri.inputs.scanner.nifti_names import may_be_numbered
from rtfmri.inputs.scanner.numbering import NAMING_ADVICE, Numbering
from rtfmri.inputs.scanner.reader import FileReader, is_candidate, natural_order
from rtfmri.inputs.scanner.repetition_time import VolumeTime, settled_series
from rtfmri.inputs.scanner.selection import MOCO_COPY, Selection
from rtfmri.inputs.scanner.slices import SliceStack, stack_all
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    ImageGroup,
    IncompleteFile,
    SeriesInfo,
    SeriesSkipped,
    Slice,
    VolumeFile,
)

_DEFAULT_SELECTION = Selection()
_MAX_REASONS = 5


@dataclass(frozen=True)
class Piece:
    """One or more whole volumes, and the files that they are read from."""

    series: Series
    paths: tuple[Path, ...]
    count: int
    images: Callable[[], Iterator[Array3D]]
    clocks_s: Sequence[float | None]
    """The `Volume.clock_s` of each."""


@dataclass
class StoredRun:
    """A run on disk, whose volumes are read on demand."""

    series: Series
    info: SeriesInfo
    reader: FileReader
    pieces: dict[int, Piece] = field(default_factory=dict)
    """By the index of their first volume."""

    @property
    def count(self) -> int:
        """The number of volumes that are there."""
        return sum(piece.count for piece in self.pieces.values())

    @property
    def length(self) -> int:
        """The number of volumes, missing ones included."""
        return max(first + piece.count for first, piece in self.pieces.items())

    @property
    def first_file(self) -> Path:
        return self.pieces[min(self.pieces)].paths[0]

    def times(self) -> Iterator[VolumeTime]:
        """Yield the index and clock of each volume in order, without reading it."""
        for first, piece in sorted(self.pieces.items()):
            for index, clock_s in enumerate(piece.clocks_s, first):
                yield VolumeTime(index, clock_s)

    def volumes(self) -> Iterator[Volume]:
        """Read the volumes in order, one at a time."""
        for first, piece in sorted(self.pieces.items()):
            try:
                for index, image in enumerate(piece.images(), first):
                    yield Volume(self.series, index, image, piece.clocks_s[index - first])
            except (ImageFileError, SeriesSkipped) as error:
                name = self.reader.namer.name(piece.paths[0])
                raise UserError(f"Cannot read {name}: {error}.") from error


class Survey:
    """What a set of files holds: its series, its runs and the files that give no volume.

    Every file is read once to check it. No pixels are kept, so a run reads its files again.

    Parameters
    ----------
    paths
        The files, in the order in which those that need it are numbered.
    selection
        Which series are runs.
    reader
        Reads the files, and names them in messages.

    Attributes
    ----------
    runs
        The runs, by rising series number.
    files
        The files of every series, wanted or not.
    refused
        An error and a file for each unreadable file, partial volume and skipped series. The keys
        only keep each from being listed twice.
    """

    def __init__(self, paths: Sequence[Path], selection: Selection, reader: FileReader) -> None:
        self.reader = reader
        self.files: dict[SeriesInfo, list[Path]] = defaultdict(list)
        self.refused: dict[object, tuple[ImageFileError | SeriesSkipped, Path]] = {}
        self._runs: dict[str, StoredRun] = {}
        self._numbering = Numbering(by_arrival=selection.by_arrival)
        self._slices: dict[SeriesInfo, dict[Slice, Path]] = defaultdict(dict)
        self._unplaced: list[tuple[Path, tuple[SeriesInfo, VolumeFile] | None]] = []
        """The files of whole volumes, without their voxels, and those that cannot be read."""
        self._conflicts: dict[str, list[int]] = defaultdict(list)
        """By series key, the index that each file claims although another file has it."""
        for path in dict.fromkeys(map(pairs.header_file, paths)):  # Each pair is read once.
            try:
                groups = reader.scan(path)
                for group in groups:
                    self.files[group.info].append(path)
                self._add_file(path, selection.choose(groups))
            except SeriesSkipped as error:
                self.refused.setdefault((error.series, str(error)), (error, path))
            except ImageFileError as error:
                self.refused[path] = (error, path)
                self._unplaced.append((path, None))
        self._place_files()
        for info, slices in self._slices.items():
            self._add_slices(info, slices)
        self.runs = sorted(self._runs.values(), key=lambda run: run.series.number or 0)
        for run in self.runs:
            indices = sorted(run.pieces)
            run.series = run.pieces[indices[0]].series
            if len(indices) > 1:
                second = run.pieces[indices[1]].series
                run.series = settled_series(run.series, second, islice(run.times(), 2))
        warnings = self._numbering.take_warnings()
        warnings += [
            (key, conflict_text(each[0], len(each))) for key, each in self._conflicts.items()
        ]
        for key, text in warnings:
            self._runs[key].series = self._runs[key].series.with_warning(text)

    def alerts(self) -> list[Alert]:
        """Return an alert for each entry of `refused`."""
        namer = self.reader.namer
        return [refusal(error, namer.name(path)) for error, path in self.refused.values()]

    def _add_file(self, path: Path, group: ImageGroup) -> None:
        info = group.info
        contents = self.reader.open(group)
        if isinstance(contents, Slice):
            without_pixels = replace(contents, image=partial(self._reread_slice, path, info))
            self._slices[info][without_pixels] = path
            return
        if contents.count == 1:
            list(self.reader.images(contents))  # One broken file must not end the run around it.
        without_voxels = replace(contents, images=partial(self._reread_volumes, path, info))
        self._unplaced.append((path, (info, without_voxels)))

    def _place_files(self) -> None:
        """Give files their runs and indices, which may depend on the files after them."""
        for path, read in self._unplaced:
            is_numbered_by_name = (
                may_be_numbered(path.name) if read is None else read[1].is_unnumbered
            )
            if is_numbered_by_name and (status := stamp(path)):
                self._numbering.expect(path, status.modified_ns / 1e9)
        for path, read in self._unplaced:
            if read is None:
                self._numbering.reserve(path)
                continue
            info, contents = read
            series, index = self._numbering.place(path, contents)
            clocks_s = [contents.clock_s(number) for number in range(contents.count)]
            piece = Piece(series, pairs.members(path), contents.count, contents.images, clocks_s)
            self._add_piece(info, index, piece)

    def _add_slices(self, info: SeriesInfo, slices: dict[Slice, Path]) -> None:
        # Of files with one number and position, the one that was written first counts.
        firsts: dict[object, Slice] = {}
        for each in sorted(slices, key=lambda each: _modified_ns(slices[each])):
            firsts.setdefault((each.index, each.instance, position_key(each.position)), each)
        kept, stacks = set(firsts.values()), []
        for stack in stack_all([each for each in slices if each in kept]):
            if isinstance(stack, ImageFileError):
                self._refuse_volume(info, stack)
                continue
            try:
                check_shape(stack.series.grid.shape, self.reader.max_voxels)
            except ImageFileError as error:
                self._refuse_volume(info, error)
                continue
            in_order = sorted(stack.slices, key=lambda each: each.instance)
            paths = tuple(slices[each] for each in in_order)
            piece = Piece(stack.series, paths, 1, partial(_images_of_stack, stack), [stack.clock_s])
            self._add_piece(info, stack.index, piece)
            stacks.append(stack)
        self._find_conflicts(stacks, slices)

    def _find_conflicts(self, stacks: list[SliceStack], slices: dict[Slice, Path]) -> None:
        """Note the volumes for which a slice that went unused gives other pixels."""
        used = {each for stack in stacks for each in stack.slices}
        by_claim = {_claim(each): (stack, each) for stack in stacks for each in stack.slices}
        conflicts = set()
        for each in slices:
            if each in used or (found := by_claim.get(_claim(each))) is None:
                continue
            stack, other = found
            try:
                if not np.array_equal(each.image(), other.image(), equal_nan=True):
                    conflicts.add((stack.series.key, stack.index))
            except ImageFileError as error:
                self.refused[slices[each]] = (error, slices[each])
        for key, index in sorted(conflicts):
            self._conflicts[key].append(index)

    def _refuse_volume(self, info: SeriesInfo, error: ImageFileError) -> None:
        self.refused[info, str(error)] = (IncompleteFile(error, info.number), self.files[info][0])

    def _add_piece(self, info: SeriesInfo, index: int, piece: Piece) -> None:
        """Add a piece to its run. Of two with one index, the one written first stays, as live."""
        run = self._runs.setdefault(piece.series.key, StoredRun(piece.series, info, self.reader))
        earlier = run.pieces.get(index)
        if earlier is None:
            run.pieces[index] = piece
            return
        try:
            if not np.array_equal(next(earlier.images()), next(piece.images()), equal_nan=True):
                self._conflicts[piece.series.key].append(index)
                if _modified_ns(piece.paths[0]) < _modified_ns(earlier.paths[0]):
                    run.pieces[index] = piece
        except ImageFileError as error:
            self.refused[piece.paths[0]] = (error, piece.paths[0])

    def _reopen(self, path: Path, info: SeriesInfo) -> VolumeFile | Slice:
        for group in self.reader.scan(path):
            if group.info == info:
                return self.reader.open(group)
        raise ImageFileError("it has changed since it was first read")

    def _reread_slice(self, path: Path, info: SeriesInfo) -> Array3D:
        contents = self._reopen(path, info)
        assert isinstance(contents, Slice)
        return contents.image()

    def _reread_volumes(self, path: Path, info: SeriesInfo) -> Iterator[Array3D]:
        contents = self._reopen(path, info)
        assert isinstance(contents, VolumeFile)
        return self.reader.images(contents)


def _claim(one: Slice) -> object:
    """Return the place in its run that a slice's header gives it."""
    return one.instance if one.index is None else one.index, position_key(one.position)


def _modified_ns(path: Path) -> int:
    status = stamp(path)
    return status.modified_ns if status else 0


def _images_of_stack(stack: SliceStack) -> Iterator[Array3D]:
    yield stack.image()


def check_skip(skip: int, length: int) -> None:
    """Refuse to skip as many volumes as a run has."""
    if skip >= length:
        raise UserError(f"--skip {skip} leaves nothing of a run of {length} volumes.")


def list_files(folder: Path) -> list[Path]:
    """Return every file in and below a folder, in natural order."""
    return sorted((path for path in folder.rglob("*") if path.is_file()), key=natural_order)


def survey(source: Path, selection: Selection, reader: FileReader | None = None) -> Survey:
    """Read a file or folder. With no settings, its only series is taken whatever it is."""
    if not source.exists():
        raise UserError(f"There is no file or folder {source}.")
    paths = [source]
    if source.is_dir():
        paths = [path for path in list_files(source) if is_candidate(path.name)]
    reader = reader or FileReader()
    reader.namer.given = source
    found = Survey(paths, selection, reader)
    if reader.revisions:  # A later file showed how the earlier ones are to be read.
        found = Survey(paths, selection, reader)
    infos = list(found.files)
    none_wanted = all(selection.objection(info) for info in infos)
    if selection.is_default and none_wanted and (only := _only_series(infos)):
        selection = replace(selection, any_kind=True, part=only.part, echo=only.echo)
        return Survey(paths, selection, found.reader)
    kinds = {(info.part, info.echo) for info in infos if not info.other_kind}
    if selection.is_default and none_wanted and len(kinds) == 1:  # Only one echo was kept.
        part, echo = kinds.pop()
        return Survey(paths, replace(selection, part=part, echo=echo), found.reader)
    return found


def _only_series(infos: list[SeriesInfo]) -> SeriesInfo | None:
    """Return the only series, or its first echo's magnitude if it has several parts or echoes."""
    if len(infos) == 1:
        return infos[0]
    any_kind = Selection(any_kind=True)
    plain = [info for info in infos if any_kind.objection(info) is None]
    numbers = {info.number for info in infos}
    return plain[0] if len(plain) == 1 and len(numbers) == 1 else None


def passed_over(run: StoredRun, runs: list[StoredRun]) -> str | None:
    """Return why a run that the selection allows is still left out, for the others beside it."""
    longer_runs = [other for other in runs if other.count > 1]
    if run.count == 1 and longer_runs:
        return "it is a single volume"
    rivals = longer_runs or runs
    has_original = any(not other.series.scanner_corrected for other in rivals)
    if run.series.scanner_corrected and has_original:
        return MOCO_COPY
    return None


def find_runs(
    source: Path, send: Notify, selection: Selection = _DEFAULT_SELECTION
) -> list[StoredRun]:
    """Return the runs in a file or folder, by rising series number.

    Parameters
    ----------
    source
        A file, or a folder that is searched with its subfolders.
    send
        Gets an alert for each file or series that is left out.
    selection
        Which series are runs.

    Raises
    ------
    UserError
        If there is no run.
    """
    found = survey(source, selection)
    runs = found.runs
    alerts = found.alerts()
    if not runs:
        raise UserError(f"Found no run. {_reasons(alerts)}")
    if len(runs) > 1 and all(run.count == 1 and not run.series.identified for run in runs):
        raise UserError(f"The NIfTI files do not form a run. {NAMING_ADVICE}")
    wanted = []
    for run in runs:
        if reason := passed_over(run, runs):
            error = SeriesSkipped(reason, run.series.key, run.series.number)
            alerts.append(refusal(error, found.reader.namer.name(run.first_file)))
        else:
            wanted.append(run)
    for message in alerts:
        send(message)
    return wanted


def read_first_volume(path: Path, role: str, alone: bool = False) -> Volume:
    """Read the first volume of a file or folder that the user named, such as a mask.

    `role` names it in errors. If it must be `alone`, a run of several volumes is refused.
    """
    try:
        found = survey(path, _DEFAULT_SELECTION, FileReader(MAX_IMAGE_VOXELS))
        if not found.runs:
            raise UserError(_reasons(found.alerts()))
        if len(found.runs) > 1:
            raise UserError("It holds several series.")
        run = found.runs[0]
        if alone and run.count > 1:
            raise UserError(f"It has {run.count} volumes. Save the one that you mean by itself.")
        return next(run.volumes())
    except UserError as error:
        raise UserError(f"The {role} cannot be used. {error}") from error


def _reasons(alerts: list[Alert]) -> str:
    """Say why no run was found, in the words of the first few distinct alerts."""
    texts = list(dict.fromkeys(alert.text for alert in alerts))
    if not texts:
        return "The folder is empty."
    reasons = " ".join(texts[:_MAX_REASONS])
    if len(texts) > _MAX_REASONS:
        reasons += " 'rtfmri doctor FOLDER' lists the rest."
    return reasons
