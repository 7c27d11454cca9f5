"""Volumes from slices as they arrive: with repeats, corrections, and slices that never come."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rtfmri.core.image import Series, Volume
from rtfmri.core.limits import MAX_RUN_VOXELS
from rtfmri.core.messages import Send
from rtfmri.inputs.scanner.assembly import Assembler
from rtfmri.inputs.scanner.formats.geometry import label_key, slice_number
from rtfmri.inputs.scanner.refusals import refusal
from rtfmri.inputs.scanner.slices import Stacker, shortfall
from rtfmri.inputs.scanner.volume_file import Incomplete, Scheme, Slice, Unreadable, check_shape

_REPORT_AFTER_TRS, _REPORT_AFTER_S = 2, 2.0
_FORGET_AFTER_S = 600.0
_MOST_PENDING = 256
_UNCOUNTED = -1
"""Stands for the index of slices whose volume cannot be told yet."""


@dataclass
class _Series:
    scheme: Scheme
    stacker: Stacker
    latest: Series | None = None
    heard: float = 0.0
    awaited: dict[int, float] = field(default_factory=dict)
    """When each volume that lacks slices last got one, until that is reported."""


class Gatherer:
    """A partial volume is reported when it stops growing, and kept in case its export resumes."""

    def __init__(self, assembler: Assembler, send: Send) -> None:
        self._assembler = assembler
        self._send = send
        self._series: dict[str, _Series] = {}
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
            self._series[key] = _Series(new.scheme, Stacker(slices), known)
        series = self._series[key]
        series.heard = series.awaited[_UNCOUNTED] = now
        try:
            for index, each in series.stacker.add(new):
                series.awaited.pop(_UNCOUNTED, None)
                yield from self._put(series, index, each, now)
        except Unreadable as error:
            self._send(refusal(Incomplete(error, new.scheme.label.number), "a file"))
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

    def _put(self, series: _Series, index: int, new: Slice, now: float) -> Iterator[Volume]:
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

    def _report(self, series: _Series, index: int) -> None:
        if series.awaited.pop(index, None) is None:
            return
        reason = "its headers do not give the number of slices, and no place came up twice"
        if index != _UNCOUNTED:
            reason = shortfall(index, len(series.stacker.pending[index]), series.stacker.slices)
        self._send(refusal(Incomplete(reason, series.scheme.label.number), "a file"))
