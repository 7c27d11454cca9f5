"""Putting slices together into volumes, whatever their order. Nothing here reads a clock.

`SliceAssembler` serves a live scan, and `stack_all` a series that is all there.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from rtfmri.core.image import Array3D, Series, Volume, as_image
from rtfmri.core.limits import MAX_RUN_VOXELS, MAX_SIDE
from rtfmri.core.results import Notify
from rtfmri.inputs.scanner.alerts import refusal
from rtfmri.inputs.scanner.formats import geometry
from rtfmri.inputs.scanner.formats.base import check_shape, checked_index
from rtfmri.inputs.scanner.formats.geometry import PositionKey, position_key
from rtfmri.inputs.scanner.old_exams import OldExamFilter
from rtfmri.inputs.scanner.volume_file import Acquisition, ImageFileError, IncompleteFile, Slice

_MAX_UNCOUNTED_SLICES = 4 * MAX_SIDE
_MAX_PARTIAL_VOLUMES = 256
# A partial volume is reported when it has not grown for the longer of these.
_REPORT_AFTER_TRS = 2
_REPORT_AFTER_S = 2.0
_FORGET_AFTER_S = 600.0
_UNKNOWN_INDEX = -1
"""Stands for the index of slices whose volume cannot be told yet."""


@dataclass(frozen=True)
class SliceStack:
    """The slices of a whole volume, in the order of its third axis."""

    series: Series
    index: int
    slices: Sequence[Slice]

    @property
    def clock_s(self) -> float | None:
        """When the volume was taken, by the slice that is numbered first."""
        return min(self.slices, key=lambda each: each.instance).run_clock_s

    def image(self) -> Array3D:
        """Return the volume's voxels."""
        return as_image(np.concatenate([each.image().T for each in self.slices]).T)


class _Stacker:
    """Sorts the slices of one series into volumes."""

    def __init__(self, slice_count: int | None) -> None:
        self.slice_count = slice_count or None
        self.partial: dict[int, dict[PositionKey, Slice]] = defaultdict(dict)
        """The volumes that still lack slices, by index."""
        self._first_instance = 1
        self._uncounted: list[Slice] = []
        """Slices that came while the number in a volume was not known."""
        self._stated_indices: set[int] = set()
        self._instances_at: dict[PositionKey, list[int]] = defaultdict(list)
        """The instance numbers in each position, for as long as all headers give one index."""
        self._lowest_instance = sys.maxsize
        self._counts_by_volume = False
        """Whether those numbers are seen to count one volume after another."""

    def assign(self, new: Slice) -> list[tuple[int, Slice]]:
        """Take a slice. Return the slices whose volume is now known, each with that index."""
        self._first_instance = min(self._first_instance, new.instance)
        ready = [new]
        if self.slice_count is None:
            self._uncounted = [*self._uncounted[-_MAX_UNCOUNTED_SLICES:], new]
            self.slice_count = _infer_slice_count(self._uncounted)
            if self.slice_count is None:
                return []
            ready, self._uncounted = self._uncounted, []
        return [(self._index(each, self.slice_count), each) for each in ready]

    def _index(self, new: Slice, slice_count: int) -> int:
        """Return the index of a slice's volume, even if the headers' volume number stands still."""
        if new.index is not None:
            self._stated_indices.add(new.index)
        if new.index is None or len(self._stated_indices) > 1:
            return _index_of(new, slice_count, self._first_instance)
        instances = self._instances_at[position_key(new.position)]
        if new.instance not in instances:
            instances.append(new.instance)
        self._lowest_instance = min(self._lowest_instance, new.instance)
        self._counts_by_volume |= abs(new.instance - instances[0]) == slice_count
        if self._counts_by_volume:
            volumes = (new.instance - self._lowest_instance) // slice_count
        else:
            volumes = instances.index(new.instance)
        return checked_index(new.index + volumes + 1)

    def put(self, index: int, new: Slice) -> SliceStack | None:
        """Put a slice into its volume, and return that if it is whole.

        Raises `ImageFileError` if its slices do not form an even stack.
        """
        volume = self.partial[index]
        volume[position_key(new.position)] = new
        if len(volume) != self.slice_count:
            return None
        return _stack(index, list(self.partial.pop(index).values()))

    def shortfall(self, index: int) -> str:
        """Say what a partial volume lacks."""
        found = len(self.partial[index])
        return f"volume {index} has only {found} of its {self.slice_count} slices"


def stack_all(slices: Sequence[Slice]) -> Iterator[SliceStack | ImageFileError]:
    """Stack a series that is all there. Yield each whole volume, and an error for each other.

    If the headers do not tell the volumes apart, the n-th slice in each position is of volume n.
    """
    instances_at = _instances_by_position(slices)
    slice_count = slices[0].acquisition.slice_count or _infer_slice_count(slices)
    if not slice_count:
        slice_count = len(instances_at)
    headers_give_index = _headers_give_index(slices, instances_at)

    # Numbers count from 1 or 0, unless whole volumes begin where no volume could by that count.
    lowest = min(each.instance for each in slices)
    all_whole = len({len(instances) for instances in instances_at.values()}) == 1
    offset = (lowest - 1) % slice_count != 0
    first_instance = lowest if all_whole and offset else min(lowest, 1)

    stacker = _Stacker(slice_count)
    for each in slices:
        try:
            if headers_give_index:
                index = _index_of(each, slice_count, first_instance)
            else:
                index = instances_at[position_key(each.position)].index(each.instance)
            if stack := stacker.put(index, each):
                yield stack
        except ImageFileError as error:
            yield error
    for index in sorted(stacker.partial):
        yield ImageFileError(stacker.shortfall(index))


def _instances_by_position(slices: Sequence[Slice]) -> dict[PositionKey, list[int]]:
    """Return the instance numbers in each position, in rising order."""
    instances = defaultdict(set)
    for each in slices:
        instances[position_key(each.position)].add(each.instance)
    return {position: sorted(numbers) for position, numbers in instances.items()}


def _headers_give_index(
    slices: Sequence[Slice], instances_at: dict[PositionKey, list[int]]
) -> bool:
    """Tell whether the volume numbers of a series, or else its instance numbers, can be used."""
    if any(each.index is None for each in slices):
        return _infer_slice_count(slices) is not None
    # Diffusion scans give all their volumes one number.
    distinct = len({(each.index, position_key(each.position)) for each in slices})
    image_count = sum(len(instances) for instances in instances_at.values())
    return distinct == image_count or distinct > len(instances_at)


def _infer_slice_count(slices: Sequence[Slice]) -> int | None:
    """Return the number of slices in a volume, if repeated positions prove it.

    Instance numbers in one position differ by a multiple of the count, and there are no more
    positions than the count. So where a difference equals the number of positions, both are it.
    """
    instances_at = _instances_by_position(slices)
    steps: list[int] = []
    for instances in instances_at.values():
        steps += [later - earlier for earlier, later in pairwise(instances)]
    positions = len(instances_at)
    return positions if positions > 1 and min(steps, default=0) == positions else None


def _index_of(one: Slice, slice_count: int, first_instance: int) -> int:
    """Return the index of a slice's volume: by its header, or else by its instance number."""
    if one.index is not None:
        return one.index
    return checked_index((one.instance - first_instance) // slice_count + 1)


def _stack(index: int, slices: list[Slice]) -> SliceStack:
    acquisition = slices[0].acquisition
    if not all(geometry.parallel(each.plane, slices[0].plane) for each in slices):
        raise ImageFileError("its slices are not parallel, or differ in size")
    # That of the image numbered first, so that the order of arrival leaves no trace.
    plane = min(slices, key=lambda each: each.instance).plane
    order, grid = geometry.stack_slices(plane, [each.position for each in slices])
    slices = [slices[number] for number in order]
    times_s = acquisition.slice_times_s
    if times_s is not None and slices[0].instance > slices[-1].instance:
        times_s = times_s[::-1]
    if times_s is None or acquisition.prefers_clocks:
        by_clocks_s = geometry.slice_times_from_clocks([each.clock_s for each in slices])
        if times_s is None or _is_single_band(by_clocks_s, acquisition.tr_s):
            times_s = by_clocks_s
    series = replace(
        geometry.make_series(acquisition.info, grid, acquisition.tr_s, times_s),
        tr_in_doubt=acquisition.tr_in_doubt and slices[0].run_clock_s is not None,
        stated_tr_s=acquisition.stated_tr_s,
        warnings=acquisition.warnings,
    )
    return SliceStack(series, index, slices)


def _is_single_band(times_s: Sequence[float] | None, tr_s: float | None) -> bool:
    """Tell whether slice times are those of one slice after another, within a TR."""
    if times_s is None or tr_s is None:
        return False
    return len(set(times_s)) == len(times_s) and max(times_s) < tr_s


@dataclass
class _SliceSeries:
    """A series whose slices are coming in."""

    acquisition: Acquisition
    stacker: _Stacker
    series: Series | None = None
    """That of its latest whole volume."""
    last_slice_at: float = 0.0
    awaited: dict[int, float] = field(default_factory=dict)
    """When each volume that lacks slices last got one, until that is reported."""


class SliceAssembler:
    """Makes volumes of the slice files of a live scan.

    A partial volume is reported when it stops growing, and kept in case its export resumes.

    Parameters
    ----------
    assembler
        Asked for the volumes that have been used, so that a slice that comes again can correct one.
    send
        Gets an alert for each volume that does not become whole.
    """

    def __init__(self, assembler: OldExamFilter, send: Notify) -> None:
        self._assembler = assembler
        self._send = send
        self._incoming: dict[str, _SliceSeries] = {}
        self._before_restart: dict[str, Series] = {}
        self.used: list[Slice] = []
        """Slices that have gone into a volume. The caller empties this."""

    def note(self, series: Series) -> None:
        """Take note of a series from before a restart."""
        self._before_restart[geometry.info_key(series)] = series

    def add(self, new: Slice, now: float) -> Iterator[Volume]:
        """Yield the volumes that a slice completes or corrects."""
        info = new.acquisition.info
        if info.key not in self._incoming:
            known = self._before_restart.get(info.key)
            slice_count = known.grid.shape[2] if known else new.acquisition.slice_count
            self._incoming[info.key] = _SliceSeries(new.acquisition, _Stacker(slice_count), known)
        incoming = self._incoming[info.key]
        incoming.last_slice_at = now
        incoming.awaited[_UNKNOWN_INDEX] = now
        try:
            for index, each in incoming.stacker.assign(new):
                incoming.awaited.pop(_UNKNOWN_INDEX, None)
                yield from self._put(incoming, index, each, now)
        except ImageFileError as error:
            self._send(refusal(IncompleteFile(error, info.number), "a file"))
        partial = incoming.stacker.partial
        if len(partial) > _MAX_PARTIAL_VOLUMES:
            oldest = next(iter(partial))
            self._report(incoming, oldest)
            del partial[oldest]

    def tick(self, now: float = math.inf, except_key: str | None = None) -> None:
        """Report the volumes that have stopped growing: by default, all that lack slices.

        The series whose `SeriesInfo.key` is `except_key` is spared.
        """
        for key, incoming in list(self._incoming.items()):
            patience_s = max(_REPORT_AFTER_S, _REPORT_AFTER_TRS * (incoming.acquisition.tr_s or 0))
            for index, last_slice_at in list(incoming.awaited.items()):
                if now - last_slice_at >= patience_s and key != except_key:
                    self._report(incoming, index)
            if _FORGET_AFTER_S < now - incoming.last_slice_at < math.inf:
                del self._incoming[key]

    def _put(self, incoming: _SliceSeries, index: int, new: Slice, now: float) -> Iterator[Volume]:
        series = incoming.series
        if series is not None and self._assembler.has(series.key, index):
            self.used.append(new)
            if corrected := self._corrected(series, index, new):
                yield corrected
                return
            incoming.awaited.pop(index, None)
        else:
            incoming.awaited[index] = now
        try:
            stack = incoming.stacker.put(index, new)
        finally:
            if index not in incoming.stacker.partial:
                incoming.awaited.pop(index, None)
        if stack is not None:
            check_shape(stack.series.grid.shape, MAX_RUN_VOXELS)
            incoming.series = stack.series
            self.used += stack.slices
            yield Volume(stack.series, index, stack.image(), stack.clock_s)

    def _corrected(self, series: Series, index: int, new: Slice) -> Volume | None:
        """Return a volume that has been used with this slice put in, if the slice has changed."""
        used = self._assembler.recall(series.key, index)
        pixels = new.image()[..., 0]
        number = geometry.slice_number(series.grid, new.position)
        if used is None or number is None or pixels.shape != used.shape[:2]:
            return None
        if np.array_equal(used[..., number], pixels, equal_nan=True):
            return None
        data = used.copy(order="F")
        data[..., number] = pixels
        return Volume(series, index, data)

    def _report(self, incoming: _SliceSeries, index: int) -> None:
        if incoming.awaited.pop(index, None) is None:
            return
        if index == _UNKNOWN_INDEX:
            reason = "its headers do not give the number of slices, and no place came up twice"
        else:
            reason = incoming.stacker.shortfall(index)
        self._send(refusal(IncompleteFile(reason, incoming.acquisition.info.number), "a file"))
