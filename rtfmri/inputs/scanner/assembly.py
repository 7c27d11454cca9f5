"""Deciding where runs begin and end. Nothing here reads a clock: times are passed in."""

import math
from pathlib import Path
from typing import Protocol

import numpy as np

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.results import Alert, EndReason, Publishable
from rtfmri.inputs.scanner import alerts
from rtfmri.inputs.scanner.ordering import (
    TYPICAL_TR_S,
    ArrivedVolume,
    RunBuffer,
    RunLimits,
    checksum,
)
from rtfmri.inputs.scanner.volume_file import remember

_VOLUMES_TO_REOPEN = 3
"""How many volumes in a row show that an earlier series is really running again."""
_KEEP_STRAY_S = 10.0
"""How long a volume that fits no run is kept, for others to confirm it."""
_LAST_VOLUMES = 2
"""A run that lacks only this many volumes may have been overtaken by the next series."""
_OVERTAKING_S = 1.0
"""How long the first volume of that series then waits for them."""


class RunSink(Protocol):
    """What the assembler drives: `begin`, then `analyse` with rising indices, then `end`."""

    def begin(self, series: Series) -> int | None:
        """Begin a run. Return its number of volumes, if that is not simply the study's."""

    def analyse(self, volume: Volume, noticed: float) -> None:
        """Analyse and record a volume, whose file was found at the time `noticed`."""

    def amend(self, volume: Volume) -> None:
        """Record a volume that is too late to be analysed."""

    def recall(self, index: int) -> Array3D | None:
        """Return a volume as it is recorded."""

    def end(self, reason: EndReason) -> None:
        """End the run."""

    def send(self, result: Publishable) -> None:
        """Notify an alert."""


class RunAssembler:
    """Takes volumes of any series in any order, and drives one run at a time.

    Call `add` for each volume, and `tick` in between, so that gaps and silence are given up on.
    One odd file must never end a run that is going well, so a volume of another series may be held
    back until more follow, or until the current run falls silent.

    Parameters
    ----------
    sink
        Gets the runs, and the alerts about volumes that are late, changed or left out.
    limits
        When a run ends, and how many there are.

    Attributes
    ----------
    ended
        The number of runs that have ended.
    """

    def __init__(self, sink: RunSink, limits: RunLimits) -> None:
        self._sink = sink
        self.limits = limits
        self._runs: dict[str, RunBuffer] = {}
        """The latest runs, ended or not, by series key."""
        self._current: RunBuffer | None = None
        self._candidates: list[ArrivedVolume] = []
        """Volumes that begin another run only if more follow, with none of this run between."""
        self._strays: dict[str, ArrivedVolume] = {}
        """Lone volumes from the middle of an unknown series: overtakers, or damaged headers."""
        self._excused_until = -math.inf
        self.ended = 0

    @property
    def done(self) -> bool:
        """Whether the number of runs asked for has ended."""
        return self.limits.runs is not None and self.ended >= self.limits.runs

    @property
    def running(self) -> str | None:
        """The key of the current run's series."""
        return self._current.series.key if self._current else None

    @property
    def folder(self) -> Path | None:
        """The folder of the current run's first file, if that is known."""
        return self._current.source.parent if self._current and self._current.source else None

    @property
    def holding(self) -> bool:
        """Whether any volume has been taken and is not recorded yet."""
        return bool(self._candidates or self._strays or (self._current and self._current.held))

    @property
    def patience_s(self) -> float:
        """How much silence ends the current run."""
        if (run := self._current) is None:
            return math.inf
        return self.limits.patience_s(run.tr_s, run.length)

    def knows(self, key: str) -> bool:
        """Tell whether a series is a run, or has been one."""
        return key in self._runs

    def has_begun(self, key: str) -> bool:
        """Tell whether the sink has been told of a series."""
        return key in self._runs and self._runs[key].begun

    def has_ended(self, key: str) -> bool:
        """Tell whether a series has been a run, and is not one now."""
        return key in self._runs and key != self.running

    def was_cut_short(self, key: str) -> bool:
        """Tell whether the operator ended a series' run."""
        return key in self._runs and self._runs[key].was_cut_short

    def length(self, key: str) -> int | None:
        """Return the number of volumes at which a series' run is complete, if that is known."""
        return self._runs[key].length if key in self._runs else None

    def has(self, key: str, index: int) -> bool:
        """Tell whether a volume of the series with this key has come."""
        return key in self._runs and index in self._runs[key].checksums

    def is_copy(self, volume: Volume) -> bool:
        """Tell whether a volume has come before, with the same voxels."""
        run = self._runs.get(volume.series.key)
        known = run.checksums.get(volume.index) if run else None
        return known is not None and known == checksum(volume)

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
        """Remember a run from before a restart.

        Parameters
        ----------
        series
            The run's series.
        checksums
            The `checksum` of each recorded volume, by index.
        length
            The number of volumes at which it is complete, if known.
        now
            The time, if the sink has resumed the run. None if the run has ended.
        was_cut_short
            Whether the operator ended it, so that the rest of its series is not wanted.
        """
        run = self._new_run(series, now or 0.0)
        run.checksums = checksums
        run.next_index = max(checksums, default=-1) + 1
        run.length = length
        run.begun = True
        remember(self._runs, series.key, run)
        if was_cut_short:
            self._refuse_rest(run)
        if now is not None:
            self._current = run
            self._advance(None)

    def add(self, arrival: ArrivedVolume) -> None:
        """Take one volume. It is passed on at once if it is the next of the current run."""
        volume = arrival.volume
        run = self._runs.get(volume.series.key)
        if self.done:
            return
        if run is None:
            self._add_of_new_series(arrival)
        elif run is not self._current and run.is_surplus(volume.index):
            self._alert_once(run, alerts.surplus(run.length))
        elif volume.index in run.checksums:
            self._add_repeat(run, arrival)
        elif run is self._current:
            self._drop_candidates()
            self._accept(run, arrival)
        elif volume.index < run.next_index:
            self._sink.send(alerts.late_after_run(volume))
        elif self._current is None:
            self._open([arrival], continuing=run)
        elif self._add_candidate(arrival) >= _VOLUMES_TO_REOPEN:
            self._open(self._take_candidates(), continuing=run)

    def excuse_silence(self, until: float) -> None:
        """Let no silence count before a time, since the fault may have been the server's."""
        self._excused_until = max(self._excused_until, until)

    def tick(self, now: float, writing: bool = False) -> None:
        """Give up on volumes that are overdue, and on a run that has gone silent.

        `writing` says that a file is known to be on its way.
        """
        self._advance(now, writing)
        self._settle_strays(now)
        self._settle_candidates(now)
        if (run := self._current) is None or now < self._excused_until:
            return
        if now - run.last_noticed >= self.patience_s:
            self.end_run(EndReason.SILENCE)
        elif run.begun and run.is_late(now):
            self._alert_once(run, alerts.silence(now - run.last_noticed, run.length is not None))

    def end_run(self, reason: EndReason) -> None:
        """End the current run, if any, after its held volumes."""
        while (run := self._current) and (arrival := run.take_remaining()):
            self._pass_on(run, arrival)
        if self._current is not None:
            self._finish(self._current, reason)

    def cut_short(self) -> None:
        """End the current run for good: the rest of its series does not begin another."""
        if (run := self._current) is not None:
            self.end_run(EndReason.OPERATOR)
            self._refuse_rest(run)

    def _refuse_rest(self, run: RunBuffer) -> None:
        """Make all later volumes surplus, without an alert."""
        run.length = run.next_index
        run.was_cut_short = True
        run.alerts_sent.add(alerts.surplus(run.length).code)

    def _new_run(self, series: Series, noticed: float, source: Path | None = None) -> RunBuffer:
        tr_s = self.limits.tr_s or series.tr_s or TYPICAL_TR_S
        return RunBuffer(series, tr_s, self.limits.volumes, noticed, source)

    def _open(self, arrivals: list[ArrivedVolume], continuing: RunBuffer | None = None) -> None:
        """Make a series the current one. The sink hears of it when its first volume is due."""
        self.end_run(EndReason.NEXT_SERIES)
        if self.done:
            return
        first = arrivals[0]
        run = continuing or self._new_run(first.volume.series, first.noticed, first.source)
        run.begun = False
        self._current = remember(self._runs, run.series.key, run)
        for arrival in arrivals:
            if run is self._current:  # An earlier one of them may have completed it.
                self._accept(run, arrival)

    def _accept(self, run: RunBuffer, arrival: ArrivedVolume) -> None:
        """Take a volume into the current run."""
        volume = arrival.volume
        run.checksums[volume.index] = checksum(volume)
        run.images[volume.index] = run.images.get(volume.index, frozenset()) | arrival.images
        run.last_noticed = max(run.last_noticed, arrival.noticed)
        run.alerts_sent.discard("no_volumes")
        if volume.index >= run.next_index:
            run.held[volume.index] = arrival
            self._advance(None)
        elif run.begun:
            self._sink.amend(volume)
            self._sink.send(alerts.late_in_run(volume))
        else:
            self._sink.send(alerts.late_after_run(volume))

    def _advance(self, now: float | None, writing: bool = False) -> None:
        """Pass on the current run's volumes that are due."""
        while (run := self._current) and (arrival := run.take_next(now, writing)):
            self._pass_on(run, arrival)
        if run is not None and run.is_surplus(run.next_index):
            self._finish(run, EndReason.COMPLETE)

    def _pass_on(self, run: RunBuffer, arrival: ArrivedVolume) -> None:
        if run.is_surplus(arrival.volume.index):
            self._finish(run, EndReason.COMPLETE)
            self._alert_once(run, alerts.surplus(run.length))
            return
        if not run.begun:
            run.begun = True
            series = run.settled_series(arrival.volume)
            run.tr_s = self.limits.tr_s or series.tr_s or run.tr_s
            run.length = self._sink.begin(series) or run.length
        self._sink.analyse(arrival.volume, arrival.noticed)
        if run.is_surplus(run.next_index):
            self._finish(run, EndReason.COMPLETE)

    def _finish(self, run: RunBuffer, reason: EndReason) -> None:
        self._drop_candidates()
        self._current = None
        left_over, run.held = run.held, {}
        for index in left_over:
            del run.checksums[index], run.images[index]
            if not run.is_surplus(index):
                self._sink.send(alerts.stray(index, own_series=True))
        if run.begun:
            self.ended += 1
            self._sink.end(reason)
        if any(run.is_surplus(index) for index in left_over):
            self._alert_once(run, alerts.surplus(run.length))

    def _add_of_new_series(self, arrival: ArrivedVolume) -> None:
        """Begin a run with a volume, or hold it back if it might end the current run wrongly."""
        volume = arrival.volume
        run = self._current
        if earlier := self._strays.pop(volume.series.key, None):
            self._open([earlier, arrival])
        elif run is None:
            self._open([arrival])
        elif not volume.series.identified:
            if self._add_candidate(arrival) > 1:
                self._open(self._take_candidates())
        elif volume.index == 0 and not run.is_surplus(run.next_index + _LAST_VOLUMES):
            self._open([arrival])
        else:
            self._strays[volume.series.key] = arrival

    def _settle_strays(self, now: float) -> None:
        """Begin a run with a lone volume that has waited long enough, or drop it."""
        for key, stray in list(self._strays.items()):
            run = self._current
            waited_s = now - stray.noticed
            if stray.volume.index == 0:
                if run is None or waited_s >= _OVERTAKING_S:
                    self._open([self._strays.pop(key)])
            elif run is None or run.last_noticed > stray.noticed + run.tr_s / 2:
                # The scan went on without it, so its header is likely to be damaged.
                if waited_s > _KEEP_STRAY_S:
                    del self._strays[key]
                    self._sink.send(alerts.stray(stray.volume.index, own_series=False))
            elif run.is_late(now):
                self._open([self._strays.pop(key)])

    def _settle_candidates(self, now: float) -> None:
        """Begin a run with the candidates, or drop them, unless the current run is keeping pace."""
        if not self._candidates or (self._current and not self._current.is_late(now)):
            return
        earlier = self._runs.get(self._candidates[0].volume.series.key)
        if earlier is None or self._is_rehearsal(earlier):
            self._open(self._take_candidates())
        elif now - self._candidates[-1].noticed > max(_KEEP_STRAY_S, 3 * earlier.tr_s):
            self._drop_candidates()

    def _is_rehearsal(self, run: RunBuffer) -> bool:
        """Tell whether the candidates repeat enough of a run's start to be that run over again."""
        same_start = checksum(self._candidates[0].volume) == run.checksums.get(0)
        return same_start and len(self._candidates) >= min(_VOLUMES_TO_REOPEN, len(run.checksums))

    def _add_repeat(self, run: RunBuffer, arrival: ArrivedVolume) -> None:
        """Take an index again: a second copy, a corrected file, or a new run under old names."""
        volume = arrival.volume
        running = run is self._current
        identified = run.series.identified
        just_begun = running and run.next_index <= 1
        if checksum(volume) == run.checksums[volume.index]:
            self._add_copy(run, arrival)
        elif not identified and volume.index == 0 and not just_begun:
            # A converter is writing its next run over the files of the last.
            self._open([arrival])
        elif identified and not running and volume.index == self._candidate_count(run):
            # An ended series is starting over, with other voxels.
            if self._add_candidate(arrival) > 1:
                self._open(self._take_candidates())
        elif not self._is_correction(run, arrival):
            self._alert_once(run, alerts.conflict(volume))
        elif volume.index in run.held:
            self._accept(run, arrival)
        else:
            run.checksums[volume.index] = checksum(volume)
            can_amend = running and run.begun
            if can_amend:
                self._sink.amend(volume)
            self._sink.send(alerts.changed(volume, corrected=can_amend))

    def _is_correction(self, run: RunBuffer, arrival: ArrivedVolume) -> bool:
        """Tell a volume whose own files have changed from another one that claims its index."""
        volume = arrival.volume
        if (images := run.images.get(volume.index)) is not None:
            return arrival.images <= images
        # Its files are not known after a restart. But noise makes two volumes differ throughout.
        used = self.recall(run.series.key, volume.index)
        if used is None:
            return arrival.rewritten
        filled = used != 0
        return bool(2 * np.sum(volume.data[filled] != used[filled]) <= filled.sum())

    def _add_copy(self, run: RunBuffer, arrival: ArrivedVolume) -> None:
        """Drop an exact copy, unless it is part of a rehearsal that plays the same files again."""
        if arrival.backlog:
            return
        index = arrival.volume.index
        running = run is self._current
        if index == 0:
            if run.is_resent(arrival) and (run.series.identified or running):
                if self._current is None:
                    self._alert_once(run, alerts.series_repeated())
                return
            self._drop_candidates()
        if index == self._candidate_count(run):
            self._add_candidate(arrival)
            if self._current is None and self._is_rehearsal(run):
                self._open(self._take_candidates())

    def _candidate_count(self, run: RunBuffer) -> int:
        """Count the candidates of a run's series."""
        return sum(arrival.volume.series.key == run.series.key for arrival in self._candidates)

    def _add_candidate(self, arrival: ArrivedVolume) -> int:
        """Hold a volume back. Return how many of its series have now come in a row."""
        if self._candidates and self._candidates[0].volume.series.key != arrival.volume.series.key:
            self._drop_candidates()
        self._candidates.append(arrival)
        return len(self._candidates)

    def _take_candidates(self) -> list[ArrivedVolume]:
        candidates, self._candidates = self._candidates, []
        return candidates

    def _drop_candidates(self) -> None:
        """Give up on the candidates, and report those that were not mere copies."""
        for arrival in self._take_candidates():
            volume = arrival.volume
            run = self._runs.get(volume.series.key)
            if run is None:
                if self._current is not None:
                    self._alert_once(self._current, alerts.foreign_nifti())
            elif volume.index not in run.checksums:
                self._sink.send(alerts.late_after_run(volume))
            elif self.is_copy(volume):
                continue
            elif self._is_correction(run, arrival):
                self._sink.send(alerts.changed(volume, corrected=False))
            else:
                self._alert_once(run, alerts.conflict(volume))

    def _alert_once(self, run: RunBuffer, alert: Alert) -> None:
        if alert.code not in run.alerts_sent:
            run.alerts_sent.add(alert.code)
            self._sink.send(alert)
