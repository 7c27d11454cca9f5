"""Deciding where runs begin and end, and putting their volumes in order.

Nothing here reads a clock: times, in seconds, are passed in.
"""

import zlib
from dataclasses import dataclass, field
from typing import Protocol

from rtfmri.messages import Level, Message, alert
from rtfmri.scanner.numbering import NAMING_ADVICE
from rtfmri.volume import Series, Volume

_TYPICAL_TR_S = 2.0
_LONGEST_REORDER_WAIT_S = 1.0
_LATE_TRS = 3
_PROOF_VOLUMES = 3
"""How many volumes in a row show that an earlier series is really running again."""
_REMEMBERED_RUNS = 16


class RunSink(Protocol):
    """What the assembler drives: `begin`, then `analyse` with rising indices, then `end`."""

    def begin(self, series: Series) -> int | None:
        """Begin a run. Return its number of volumes, if that is not simply the study's."""

    def analyse(self, volume: Volume, noticed: float) -> None: ...
    def amend(self, volume: Volume) -> None:
        """Record a volume that is too late to be analysed."""

    def end(self, reason: str) -> None: ...
    def send(self, message: Message) -> None: ...


@dataclass(frozen=True)
class Limits:
    """The study's settings that bear on when a run, or the server, ends."""

    volumes: int | None = None
    end_after_s: float | None = None
    tr_s: float | None = None
    runs: int | None = None


@dataclass
class _Run:
    series: Series
    heard: float
    length: int | None
    next_index: int = 0
    checksums: dict[int, int] = field(default_factory=dict)
    held: dict[int, tuple[Volume, float]] = field(default_factory=dict)
    """Volumes that came before an earlier one, with when each was noticed."""
    told: set[str] = field(default_factory=set)


def _checksum(volume: Volume) -> int:
    return zlib.crc32(volume.data.T.data)


class Assembler:
    """Takes volumes of any series in any order, and drives one run at a time."""

    def __init__(self, sink: RunSink, limits: Limits) -> None:
        self._sink = sink
        self._limits = limits
        self._runs: dict[str, _Run] = {}
        self._current: _Run | None = None
        self._doubtful: list[tuple[Volume, float]] = []
        self._ended = 0

    @property
    def done(self) -> bool:
        """Whether the number of runs asked for has ended."""
        return self._limits.runs is not None and self._ended >= self._limits.runs

    def has_ended(self, key: str) -> bool:
        """Tell whether a series has been a run, and is not one now."""
        return key in self._runs and self._runs[key] is not self._current

    def add(self, volume: Volume, noticed: float) -> None:
        """Take one volume."""
        run = self._runs.get(volume.series.key)
        if self.done:
            return
        length = run.length if run else self._limits.volumes
        if length is not None and volume.index >= length:
            self._surplus(run, volume, noticed)
        elif run is None:
            self._newcomer(volume, noticed)
        elif volume.index in run.checksums:
            self._repeat(run, volume, noticed)
        elif run is self._current:
            self._drop_doubtful()
            self._accept(run, volume, noticed)
        elif volume.index < run.next_index:
            self._report_straggler(volume)
        elif self._current is None:
            self._begin([(volume, noticed)], continuing=run)
        elif self._doubt(volume, noticed) >= _PROOF_VOLUMES:
            self._begin(self._take_doubtful(), continuing=run)

    def tick(self, now: float) -> None:
        """Give up on volumes that are overdue, and on a run that has gone silent."""
        while (run := self._current) and run.held:
            waited_s = now - min(noticed for _, noticed in run.held.values())
            if waited_s < min(self._tr_s(run), _LONGEST_REORDER_WAIT_S):
                break
            run.next_index = min(run.held)
            self._release(run)
        if run is None:
            return
        silent_s, tr_s = now - run.heard, self._tr_s(run)
        patience_s = max(60.0 if run.length else 15.0, 5 * tr_s)
        if silent_s >= (self._limits.end_after_s or patience_s):
            self.end_run("silence")
        elif silent_s >= max(_LATE_TRS * tr_s, 2.0):
            if self._doubtful and self._doubtful[0][0].series.key not in self._runs:
                self._begin(self._take_doubtful())
                return
            text = f"No volume for {silent_s:.0f} s: the run is over, or the export has stalled."
            self._tell_once(run, "warning" if run.length else "info", "no_volumes", text)

    def end_run(self, reason: str) -> None:
        """End the current run, if any, after its held volumes."""
        while (run := self._current) and run.held:
            run.next_index = min(run.held)
            self._release(run)
        if self._current is not None:
            self._finish(reason)

    def _finish(self, reason: str) -> None:
        self._drop_doubtful()
        self._current = None
        self._ended += 1
        self._sink.end(reason)

    def _begin(self, arrivals: list[tuple[Volume, float]], continuing: _Run | None = None) -> None:
        self.end_run("next_series")
        if self.done:
            return
        first, noticed = arrivals[0]
        run = self._current = continuing or _Run(first.series, noticed, None)
        self._runs.pop(run.series.key, None)
        self._runs[run.series.key] = run
        if len(self._runs) > _REMEMBERED_RUNS:
            del self._runs[next(iter(self._runs))]
        run.length = self._sink.begin(run.series) or self._limits.volumes
        for volume, noticed in arrivals:
            if run is self._current:
                self._accept(run, volume, noticed)

    def _newcomer(self, volume: Volume, noticed: float) -> None:
        """A lone NIfTI file may be a mask or another echo, and must not end a run that goes on."""
        if self._is_twin(volume.series):
            return
        if volume.series.identified or self._current is None:
            self._begin([(volume, noticed)])
        elif self._doubt(volume, noticed) > 1:
            self._begin(self._take_doubtful())

    def _accept(self, run: _Run, volume: Volume, noticed: float) -> None:
        run.checksums[volume.index] = _checksum(volume)
        run.heard = max(run.heard, noticed)
        run.told.discard("no_volumes")
        if volume.index < run.next_index:
            self._sink.amend(volume)
            text = f"Volume {volume.index} came too late to be analysed. It is recorded."
            self._sink.send(alert("warning", "volume_late", text, volume.index))
        else:
            run.held[volume.index] = (volume, noticed)
            self._release(run)

    def _release(self, run: _Run) -> None:
        while run.next_index in run.held:
            self._sink.analyse(*run.held.pop(run.next_index))
            run.next_index += 1
        if run.next_index == run.length:
            self._finish("complete")

    def _repeat(self, run: _Run, volume: Volume, noticed: float) -> None:
        """A volume again: a second copy, a corrected file, or the same names used for a new run."""
        running = run is self._current
        checksum = _checksum(volume)
        if checksum == run.checksums[volume.index]:
            if volume.index == 0:
                self._drop_doubtful()
            needed = _PROOF_VOLUMES if running else min(_PROOF_VOLUMES, len(run.checksums))
            if volume.index == len(self._doubtful) and self._doubt(volume, noticed) >= needed:
                self._begin(self._take_doubtful())  # A rehearsal that plays the same files again.
        elif volume.index == 0 and (
            not running or (run.next_index > 1 and not run.series.identified)
        ):
            self._begin([(volume, noticed)])
        elif volume.index in run.held:
            self._accept(run, volume, noticed)
        else:
            run.checksums[volume.index] = checksum
            outcome = "Its run has ended, and keeps the first version."
            if running:
                self._sink.amend(volume)
                outcome = "The recording now holds the new version."
            if not run.series.identified:
                outcome += f" {NAMING_ADVICE}"
            text = f"The file of volume {volume.index} changed after it was used. {outcome}"
            self._sink.send(alert("warning", "volume_changed", text, volume.index))

    def _doubt(self, volume: Volume, noticed: float) -> int:
        if self._doubtful and self._doubtful[0][0].series.key != volume.series.key:
            self._drop_doubtful()
        self._doubtful.append((volume, noticed))
        return len(self._doubtful)

    def _take_doubtful(self) -> list[tuple[Volume, float]]:
        doubtful, self._doubtful = self._doubtful, []
        return doubtful

    def _drop_doubtful(self) -> None:
        for volume, _ in self._take_doubtful():
            run = self._runs.get(volume.series.key)
            if run is not None and volume.index not in run.checksums:
                self._report_straggler(volume)
            elif run is None and self._current is not None:
                text = f"Skipped NIfTI files that are no part of this run. {NAMING_ADVICE}"
                self._tell_once(self._current, "warning", "series_skipped", text)

    def _report_straggler(self, volume: Volume) -> None:
        text = f"Volume {volume.index} of an earlier run came after its end, and is not recorded."
        self._sink.send(alert("warning", "volume_late", text))

    def _surplus(self, run: _Run | None, volume: Volume, noticed: float) -> None:
        if run is None:
            run = self._runs[volume.series.key] = _Run(volume.series, noticed, self._limits.volumes)
        if run is self._current:
            self.end_run("complete")
        text = (
            f"The scanner is sending more than the {run.length} volumes that the study "
            "sets. The rest stay in the export folder, and are neither recorded nor analysed."
        )
        self._tell_once(run, "warning", "surplus_volumes", text)

    def _is_twin(self, series: Series) -> bool:
        """Tell whether a series is the scanner's motion-corrected copy of the latest run."""
        originals = [run for run in self._runs.values() if not run.series.scanner_corrected]
        if not series.scanner_corrected or not originals:
            return False
        latest = originals[-1]
        if series.number != (latest.series.number or 0) + 1:
            return False
        text = f"Skipped series {series.number}: it is the scanner's corrected copy of this run."
        self._tell_once(latest, "info", "series_skipped", text)
        return True

    def _tell_once(self, run: _Run, level: Level, code: str, text: str) -> None:
        if code not in run.told:
            run.told.add(code)
            self._sink.send(alert(level, code, text))

    def _tr_s(self, run: _Run) -> float:
        return self._limits.tr_s or run.series.tr_s or _TYPICAL_TR_S
