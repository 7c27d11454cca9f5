"""Deciding where runs begin and end. Nothing here reads a clock: times are passed in."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.messages import Message
from rtfmri.inputs.scanner import notices
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S, ArrivedVolume, RunOrder, checksum
from rtfmri.inputs.scanner.volume_file import remember

BY_OPERATOR = "operator"
"""The reason for the end of a run that was cut short."""
_PROOF_VOLUMES = 3
"""How many volumes in a row show that an earlier series is really running again."""
_STRAY_S = 10.0
"""How long a volume that fits no run is kept, for others to bear it out."""
_LAST_VOLUMES, _OVERTAKING_S = 2, 1.0
"""The next series' first volume waits this long, if a run lacks only this many."""


class RunSink(Protocol):
    """What the assembler drives: `begin`, then `analyse` with rising indices, then `end`."""

    def begin(self, series: Series) -> int | None:
        """Begin a run. Return its number of volumes, if that is not simply the study's."""

    def analyse(self, volume: Volume, noticed: float) -> None: ...
    def amend(self, volume: Volume) -> None:
        """Record a volume that is too late to be analysed."""

    def recall(self, index: int) -> Array3D | None:
        """Return a volume as it is recorded."""

    def end(self, reason: str) -> None: ...
    def send(self, message: Message) -> None: ...


@dataclass(frozen=True)
class RunLimits:
    """The study's settings that bear on when a run, or the server, ends."""

    volumes: int | None = None
    end_after_s: float | None = None
    tr_s: float | None = None
    runs: int | None = None


class RunAssembler:
    """Takes volumes of any series in any order, and drives one run at a time."""

    def __init__(self, sink: RunSink, limits: RunLimits) -> None:
        self._sink = sink
        self._limits = limits
        self._runs: dict[str, RunOrder] = {}
        self._current: RunOrder | None = None
        self._doubtful: list[ArrivedVolume] = []
        """Volumes that begin another run only if more follow, with none of this run between."""
        self._strays: dict[str, ArrivedVolume] = {}
        """Lone volumes from the middle of an unknown series: overtakers, or damaged headers."""
        self.ended = 0

    @property
    def done(self) -> bool:
        """Whether the number of runs asked for has ended."""
        return self._limits.runs is not None and self.ended >= self._limits.runs

    @property
    def running(self) -> str | None:
        """The key of the current run's series."""
        return self._current.series.key if self._current else None

    @property
    def holding(self) -> bool:
        """Whether any volume has been taken and is not recorded yet."""
        return bool(self._doubtful or self._strays or (self._current and self._current.held))

    @property
    def patience_s(self) -> float:
        """How much silence ends the current run."""
        if (run := self._current) is None:
            return math.inf
        return self._limits.end_after_s or max(60.0 if run.length else 15.0, 5 * run.tr_s)

    def has_ended(self, key: str) -> bool:
        """Tell whether a series has been a run, and is not one now."""
        return key in self._runs and key != self.running

    def has(self, key: str, index: int) -> bool:
        return key in self._runs and index in self._runs[key].checksums

    def recall(self, key: str, index: int) -> Array3D | None:
        """Return a volume of the current run."""
        run = self._current
        if run is None or key != self.running or index not in run.checksums:
            return None
        return run.held[index].volume.data if index in run.held else self._sink.recall(index)

    def restore(
        self,
        series: Series,
        checksums: dict[int, int],
        length: int | None,
        now: float | None,
        was_cut_short: bool = False,
    ) -> None:
        """Remember a run from before a restart. With a time `now`, the sink has resumed it."""
        run = self._new_run(series, now or 0.0)
        run.checksums, run.next_index = checksums, max(checksums, default=-1) + 1
        run.length, run.begun = length, True
        remember(self._runs, series.key, run)
        if was_cut_short:
            self._refuse_rest(run)
        if now is not None:
            self._current = run
            self._advance(None)

    def add(self, arrival: ArrivedVolume) -> None:
        """Take one volume."""
        volume = arrival.volume
        run = self._runs.get(volume.series.key)
        if self.done:
            return
        if run is None:
            self._newcomer(arrival)
        elif run is not self._current and run.is_surplus(volume.index):
            self._tell_once(run, notices.surplus(run.length))
        elif volume.index in run.checksums:
            self._repeat(run, arrival)
        elif run is self._current:
            self._drop_doubtful()
            self._accept(run, arrival)
        elif volume.index < run.next_index:
            self._sink.send(notices.straggler(volume))
        elif self._current is None:
            self._open([arrival], continuing=run)
        elif self._doubt(arrival) >= _PROOF_VOLUMES:
            self._open(self._take_doubtful(), continuing=run)

    def tick(self, now: float, writing: bool = False) -> None:
        """Give up on volumes that are overdue, and on a run that has gone silent.

        `writing` says that a file is known to be on its way.
        """
        self._advance(now, writing)
        self._settle_strays(now)
        self._settle_doubtful(now)
        if (run := self._current) is None:
            return
        if now - run.heard >= self.patience_s:
            self.end_run("silence")
        elif run.begun and run.is_late(now):
            self._tell_once(run, notices.silence(now - run.heard, run.length is not None))

    def end_run(self, reason: str) -> None:
        """End the current run, if any, after its held volumes."""
        while (run := self._current) and (arrival := run.take_rest()):
            self._pass_on(run, arrival)
        if self._current is not None:
            self._finish(self._current, reason)

    def cut_short(self) -> None:
        """End the current run for good: the rest of its series does not begin another."""
        if (run := self._current) is not None:
            self.end_run(BY_OPERATOR)
            self._refuse_rest(run)

    def _refuse_rest(self, run: RunOrder) -> None:
        """Make all later volumes surplus, without an alert."""
        run.length = run.next_index
        run.told.add(notices.surplus(run.length)["code"])

    def _new_run(self, series: Series, heard: float, source: Path | None = None) -> RunOrder:
        tr_s = self._limits.tr_s or series.tr_s or TYPICAL_TR_S
        return RunOrder(series, tr_s, self._limits.volumes, heard, source)

    def _open(self, arrivals: list[ArrivedVolume], continuing: RunOrder | None = None) -> None:
        """Make a series the current one. The sink hears of it when its first volume is due."""
        self.end_run("next_series")
        if self.done:
            return
        first = arrivals[0]
        run = continuing or self._new_run(first.volume.series, first.noticed, first.source)
        run.begun = False
        self._current = remember(self._runs, run.series.key, run)
        for arrival in arrivals:
            if run is self._current:
                self._accept(run, arrival)

    def _accept(self, run: RunOrder, arrival: ArrivedVolume) -> None:
        volume = arrival.volume
        run.checksums[volume.index] = checksum(volume)
        run.heard = max(run.heard, arrival.noticed)
        run.told.discard("no_volumes")
        if volume.index >= run.next_index:
            run.held[volume.index] = arrival
            self._advance(None)
        elif run.begun:
            self._sink.amend(volume)
            self._sink.send(notices.late(volume))
        else:
            self._sink.send(notices.straggler(volume))

    def _advance(self, now: float | None, writing: bool = False) -> None:
        while (run := self._current) and (arrival := run.take_next(now, writing)):
            self._pass_on(run, arrival)
        if run is not None and run.is_surplus(run.next_index):
            self._finish(run, "complete")

    def _pass_on(self, run: RunOrder, arrival: ArrivedVolume) -> None:
        if run.is_surplus(arrival.volume.index):
            self._finish(run, "complete")
            self._tell_once(run, notices.surplus(run.length))
            return
        if not run.begun:
            run.begun = True
            run.length = self._sink.begin(run.settled_series(arrival.volume)) or run.length
        self._sink.analyse(arrival.volume, arrival.noticed)
        if run.is_surplus(run.next_index):
            self._finish(run, "complete")

    def _finish(self, run: RunOrder, reason: str) -> None:
        self._drop_doubtful()
        left, run.held, self._current = run.held, {}, None
        for index in left:
            del run.checksums[index]
            if not run.is_surplus(index):
                self._sink.send(notices.stray(index, True))
        if run.begun:
            self.ended += 1
            self._sink.end(reason)
        if any(map(run.is_surplus, left)):
            self._tell_once(run, notices.surplus(run.length))

    def _newcomer(self, arrival: ArrivedVolume) -> None:
        """One odd file must not end a run that goes on, nor the next run's first its last."""
        series, run = arrival.volume.series, self._current
        almost_over = run is not None and run.is_surplus(run.next_index + _LAST_VOLUMES)
        if earlier := self._strays.pop(series.key, None):
            self._open([earlier, arrival])
        elif run is None or (series.identified and arrival.volume.index == 0 and not almost_over):
            self._open([arrival])
        elif series.identified:
            self._strays[series.key] = arrival
        elif self._doubt(arrival) > 1:
            self._open(self._take_doubtful())

    def _settle_strays(self, now: float) -> None:
        for key, stray in list(self._strays.items()):
            run, waited_s = self._current, now - stray.noticed
            if stray.volume.index == 0:
                begins = run is None or waited_s >= _OVERTAKING_S
            else:
                outlived = run is None or run.heard > stray.noticed + run.tr_s / 2
                begins = run is not None and not outlived and run.is_late(now)
                if outlived and waited_s > _STRAY_S:
                    self._sink.send(notices.stray(self._strays.pop(key).volume.index, False))
            if begins:
                self._open([self._strays.pop(key)])

    def _settle_doubtful(self, now: float) -> None:
        """Only when the current run has lost its beat may a doubtful one take its place."""
        if not self._doubtful or (self._current and not self._current.is_late(now)):
            return
        earlier = self._runs.get(self._doubtful[0].volume.series.key)
        if earlier is None or self._is_rehearsal(earlier):
            self._open(self._take_doubtful())
        elif now - self._doubtful[-1].noticed > max(_STRAY_S, 3 * earlier.tr_s):
            self._drop_doubtful()

    def _is_rehearsal(self, run: RunOrder) -> bool:
        """Tell whether the doubtful volumes are enough of a run's start to be it over again."""
        first = self._doubtful[0].volume
        same = checksum(first) == run.checksums.get(0)
        return same and len(self._doubtful) >= min(_PROOF_VOLUMES, len(run.checksums))

    def _repeat(self, run: RunOrder, arrival: ArrivedVolume) -> None:
        """A volume again: a second copy, a corrected file, or the same names used for a new run."""
        volume, running = arrival.volume, run is self._current
        if checksum(volume) == run.checksums[volume.index]:
            self._copy(run, arrival)
        elif (
            volume.index == 0 and not run.series.identified and (not running or run.next_index > 1)
        ):
            self._open([arrival])
        elif not running and volume.index == self._doubted(run) and run.series.identified:
            if self._doubt(arrival) > 1:
                self._open(self._take_doubtful())
        elif volume.index in run.held:
            self._accept(run, arrival)
        else:
            run.checksums[volume.index] = checksum(volume)
            if corrected := running and run.begun:
                self._sink.amend(volume)
            self._sink.send(notices.changed(volume, corrected))

    def _copy(self, run: RunOrder, arrival: ArrivedVolume) -> None:
        """Copies are dropped, unless they are a rehearsal that plays the same files again."""
        index, ended = arrival.volume.index, run is not self._current
        if arrival.backlog:
            return
        if index == 0 and run.is_resent(arrival) and (run.series.identified or not ended):
            if ended and self._current is None:
                self._tell_once(run, notices.copies())
            return
        if index == 0:
            self._drop_doubtful()
        if index == self._doubted(run):
            self._doubt(arrival)
            if self._current is None and self._is_rehearsal(run):
                self._open(self._take_doubtful())

    def _doubted(self, run: RunOrder) -> int:
        """Count the doubtful volumes of a run's series."""
        return sum(arrival.volume.series.key == run.series.key for arrival in self._doubtful)

    def _doubt(self, arrival: ArrivedVolume) -> int:
        """Hold a volume back. Return how many of its series have now come in a row."""
        if self._doubtful and self._doubtful[0].volume.series.key != arrival.volume.series.key:
            self._drop_doubtful()
        self._doubtful.append(arrival)
        return len(self._doubtful)

    def _take_doubtful(self) -> list[ArrivedVolume]:
        doubtful, self._doubtful = self._doubtful, []
        return doubtful

    def _drop_doubtful(self) -> None:
        for volume in (arrival.volume for arrival in self._take_doubtful()):
            run = self._runs.get(volume.series.key)
            if run is None:
                if self._current is not None:
                    self._tell_once(self._current, notices.foreign_nifti())
            elif volume.index not in run.checksums:
                self._sink.send(notices.straggler(volume))
            elif checksum(volume) != run.checksums[volume.index]:
                self._sink.send(notices.changed(volume, corrected=False))

    def _tell_once(self, run: RunOrder, message: Message) -> None:
        if message["code"] not in run.told:
            run.told.add(message["code"])
            self._sink.send(message)
