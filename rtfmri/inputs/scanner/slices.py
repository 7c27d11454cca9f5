"""Putting slices together into volumes, whatever their order. Nothing here reads a clock."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from rtfmri.core.image import Array3D, Series, Volume, as_image
from rtfmri.core.limits import MAX_RUN_VOXELS, MAX_SIDE
from rtfmri.core.messages import Send
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.formats import geometry
from rtfmri.inputs.scanner.formats.geometry import label_key, slice_number
from rtfmri.inputs.scanner.refusals import refusal
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    IncompleteFile,
    Scheme,
    Slice,
    check_shape,
    checked_index,
)

_Place = tuple[float, ...]
_MOST_UNCOUNTED = 4 * MAX_SIDE
_REPORT_AFTER_TRS, _REPORT_AFTER_S = 2, 2.0
_FORGET_AFTER_S = 600.0
_MOST_PENDING = 256
_UNCOUNTED = -1
"""Stands for the index of slices whose volume cannot be told yet."""


@dataclass(frozen=True)
class Stack:
    """The slices of a whole volume, in the order of its third axis."""

    series: Series
    index: int
    slices: Sequence[Slice]

    def image(self) -> Array3D:
        return as_image(np.concatenate([each.image().T for each in self.slices]).T)


class Stacker:
    """Serves one series. `pending` holds the volumes that still lack slices."""

    def __init__(self, slices: int | None) -> None:
        self._first_instance = 1
        self.slices = slices or None
        self.pending: dict[int, dict[_Place, Slice]] = defaultdict(dict)
        self._uncounted: list[Slice] = []
        """Slices that came while the number in a volume was not known."""

    def add(self, new: Slice) -> list[tuple[int, Slice]]:
        """Return the slices whose volume is now known, each with its index."""
        self._first_instance = min(self._first_instance, new.instance)
        if self.slices is None:
            self._uncounted = [*self._uncounted[-_MOST_UNCOUNTED:], new]
            self.slices = _count(self._uncounted)
            if self.slices is None:
                return []
        ready, self._uncounted = self._uncounted or [new], []
        return [(_index(each, self.slices, self._first_instance), each) for each in ready]

    def put(self, index: int, new: Slice) -> Stack | None:
        """Return a slice's volume if that is now whole. Raises `ImageFileError` if it is no stack."""
        volume = self.pending[index]
        volume[geometry.place(new.position)] = new
        if len(volume) != self.slices:
            return None
        return _stack(index, list(self.pending.pop(index).values()))


def stack_all(slices: Sequence[Slice]) -> Iterator[Stack | ImageFileError]:
    """Stack a series that is all there, in which places can be counted if headers do not help."""
    places = _by_place(slices)
    stacker = Stacker(slices[0].scheme.slices or _count(slices) or len(places))
    assert stacker.slices is not None
    numbered = {(each.index, geometry.place(each.position)) for each in slices}
    if all(each.index is not None for each in slices):
        # Diffusion scans give all their volumes one number.
        trusted = len(numbered) == sum(map(len, places.values())) or len(numbered) > len(places)
    else:
        trusted = _count(slices) is not None
    lowest = min(each.instance for each in slices)
    whole = len({len(instances) for instances in places.values()}) == 1
    first = lowest if whole and (lowest - 1) % stacker.slices else min(lowest, 1)
    for each in slices:
        try:
            rank = 0 if trusted else places[geometry.place(each.position)].index(each.instance)
            if stack := stacker.put(_index(each, stacker.slices, first) if trusted else rank, each):
                yield stack
        except ImageFileError as error:
            yield error
    for index, volume in sorted(stacker.pending.items()):
        yield ImageFileError(shortfall(index, len(volume), stacker.slices))


def shortfall(index: int, found: int, slices: int | None) -> str:
    return f"volume {index} has only {found} of its {slices} slices"


def _by_place(slices: Sequence[Slice]) -> dict[_Place, list[int]]:
    instances = defaultdict(set)
    for each in slices:
        instances[geometry.place(each.position)].add(each.instance)
    return {place: sorted(numbers) for place, numbers in instances.items()}


def _count(slices: Sequence[Slice]) -> int | None:
    """Return the slices in a volume, if repeated places prove it.

    Image numbers in one place differ by a multiple of the count, and there are no more places
    than the count. So where a difference equals the number of places, both are the count.
    """
    places = _by_place(slices)
    steps = (later - earlier for each in places.values() for earlier, later in pairwise(each))
    return len(places) if len(places) > 1 and min(steps, default=0) == len(places) else None


def _index(each: Slice, slices: int, first_instance: int) -> int:
    if each.index is not None:
        return each.index
    return checked_index((each.instance - first_instance) // slices + 1)


def _stack(index: int, slices: list[Slice]) -> Stack:
    plane, scheme = slices[0].plane, slices[0].scheme
    if not all(geometry.parallel(each.plane, plane) for each in slices):
        raise ImageFileError("its slices are not parallel, or differ in size")
    # That of the image numbered first, so that the order of arrival leaves no trace.
    plane = min(slices, key=lambda each: each.instance).plane
    order, grid = geometry.stacked(plane, [each.position for each in slices])
    slices = [slices[number] for number in order]
    times_s = scheme.times_s
    if times_s is None:
        times_s = geometry.from_clocks([each.clock_s for each in slices])
    elif slices[0].instance > slices[-1].instance:
        times_s = times_s[::-1]
    return Stack(geometry.describe(scheme.label, grid, scheme.tr_s, times_s), index, slices)


@dataclass
class _SeriesSlices:
    scheme: Scheme
    stacker: Stacker
    latest: Series | None = None
    heard: float = 0.0
    awaited: dict[int, float] = field(default_factory=dict)
    """When each volume that lacks slices last got one, until that is reported."""


class SliceAssembler:
    """A partial volume is reported when it stops growing, and kept in case its export resumes."""

    def __init__(self, assembler: RunAssembler, send: Send) -> None:
        self._assembler = assembler
        self._send = send
        self._series: dict[str, _SeriesSlices] = {}
        self._known: dict[str, Series] = {}
        self.used: list[Slice] = []
        """Slices that have gone into a volume. The caller empties this."""

    def note(self, series: Series) -> None:
        """Take note of a series from before a restart."""
        self._known[label_key(series)] = series

    def add(self, new: Slice, now: float) -> Iterator[Volume]:
        """Yield the volumes that a slice completes or corrects."""
        key = new.scheme.label.key
        if key not in self._series:
            known = self._known.get(key)
            slices = known.grid.shape[2] if known else new.scheme.slices
            self._series[key] = _SeriesSlices(new.scheme, Stacker(slices), known)
        series = self._series[key]
        series.heard = series.awaited[_UNCOUNTED] = now
        try:
            for index, each in series.stacker.add(new):
                series.awaited.pop(_UNCOUNTED, None)
                yield from self._put(series, index, each, now)
        except ImageFileError as error:
            self._send(refusal(IncompleteFile(error, new.scheme.label.number), "a file"))
        pending = series.stacker.pending
        if len(pending) > _MOST_PENDING:
            self._report(series, oldest := next(iter(pending)))
            del pending[oldest]

    def tick(self, now: float = math.inf, but: str | None = None) -> None:
        """Report the volumes that have stopped growing, other than those of the series `but`."""
        for key, series in list(self._series.items()):
            patience_s = max(_REPORT_AFTER_S, _REPORT_AFTER_TRS * (series.scheme.tr_s or 0))
            for index, heard in list(series.awaited.items()):
                if now - heard >= patience_s and key != but:
                    self._report(series, index)
            if _FORGET_AFTER_S < now - series.heard < math.inf:
                del self._series[key]

    def _put(self, series: _SeriesSlices, index: int, new: Slice, now: float) -> Iterator[Volume]:
        latest = series.latest
        if latest is not None and self._assembler.has(latest.key, index):
            self.used.append(new)
            if corrected := self._corrected(latest, index, new):
                yield corrected
                return
            series.awaited.pop(index, None)
        else:
            series.awaited[index] = now
        try:
            stack = series.stacker.put(index, new)
        finally:
            if index not in series.stacker.pending:
                series.awaited.pop(index, None)
        if stack is not None:
            check_shape(stack.series.grid.shape, MAX_RUN_VOXELS)
            series.latest = stack.series
            self.used += stack.slices
            yield Volume(stack.series, index, stack.image())

    def _corrected(self, series: Series, index: int, new: Slice) -> Volume | None:
        """Return a volume that has been used, if this slice of it is not what it was."""
        used, image = self._assembler.recall(series.key, index), new.image()[..., 0]
        number = slice_number(series.grid, new.position)
        if used is None or number is None or image.shape != used.shape[:2]:
            return None
        if np.array_equal(used[..., number], image, equal_nan=True):
            return None
        data = used.copy(order="F")
        data[..., number] = image
        return Volume(series, index, data)

    def _report(self, series: _SeriesSlices, index: int) -> None:
        if series.awaited.pop(index, None) is None:
            return
        reason = "its headers do not give the number of slices, and no place came up twice"
        if index != _UNCOUNTED:
            reason = shortfall(index, len(series.stacker.pending[index]), series.stacker.slices)
        self._send(refusal(IncompleteFile(reason, series.scheme.label.number), "a file"))
