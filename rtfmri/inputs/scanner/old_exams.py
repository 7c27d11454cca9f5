"""Keeping an old exam that is copied into the export folder from being taken for a live scan.

No header can say so alone: a rehearsal plays old files, and a scanner's clock may be wrong. What
gives a copy away is that a scan goes on beside it, or that it is old and comes too fast.
A series that keeps a scanner's pace always wins over one that does not.
Times are passed in. Only the mark of a rehearsal is looked up on the disk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from rtfmri.core.image import Array3D, Series
from rtfmri.core.results import Alert, EndReason, Notify
from rtfmri.core.timing import DAY_S
from rtfmri.inputs.scanner import alerts
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.ordering import (
    OLD_S,
    TYPICAL_TR_S,
    ArrivedVolume,
    FileTime,
    late_after_s,
)
from rtfmri.inputs.scanner.rehearsal import is_rehearsal
from rtfmri.inputs.scanner.volume_file import UNKNOWN_ORIGIN, ImageOrigin

_NEXT_SERIES_WITHIN_S = 3600.0

# Speeds are multiples of the scanner's pace.
_LIVE_SPEED = 2.5
_COPY_SPEED = 60.0
"""Faster than a rehearsal is likely to be played."""
_BACKDATED_COPY_SPEED = 20.0
"""The same for files with old times, which a rehearsal does not write."""
_VOLUMES_FOR_SPEED = 3
_VOLUMES_FOR_VERDICT = 10
_VOLUMES_FOR_WARNING = 20
_WATCH_S = 0.3
"""How long an old series is held back between runs, to see how fast it comes."""
_OVERDUE_TRS = 1.5
_VOLUMES_TO_GO_ON = 3
"""So many more volumes of a run cannot all have been overtaken by the next series."""
_COPY_GOES_ON_S = 2.0
_SAME_COPY_S = 30.0
"""What is left out within so long of the last is not reported again."""
_KEPT_VOLUMES = 32
"""Of a series that is left out, in case it proves to be live after all."""
_MAX_HELD_BYTES = 2**29


@dataclass
class _Flow:
    """How the volumes of one series have been coming."""

    series: Series
    tr_s: float
    origin: ImageOrigin
    first_noticed: float
    last_noticed: float
    file_time: FileTime | None = None
    """That of its latest file."""
    count: int = 0
    last_index: int = -1
    held: list[ArrivedVolume] = field(default_factory=list)
    is_left_out: bool = False
    is_backdated: bool = False
    """Whether its first file's time is old."""
    is_backlog: bool = False
    """Whether its first file had waited for the server, so that its pace is not known."""
    is_simulated: bool = False
    """Whether ``rtfmri simulate`` is playing it. That is looked up only for an earlier exam."""
    was_beside_scan: bool = False
    """Whether it was left out because a run went on at a scanner's pace."""
    run_volumes: int = 0
    """How many volumes the current run has had since this series began."""
    volumes_alone: int = 0
    """How many volumes this series has had since the last of a run."""

    def note(self, arrival: ArrivedVolume) -> None:
        self.count += 1
        self.volumes_alone += 1
        self.last_index = arrival.volume.index
        self.last_noticed = max(self.last_noticed, arrival.noticed)
        self.file_time = arrival.file_time

    @property
    def interval_s(self) -> float:
        """The mean time from one volume to the next, or the TR before there are two."""
        if self.count < 2:
            return self.tr_s
        return (self.last_noticed - self.first_noticed) / (self.count - 1)

    def is_faster(self, speed: float) -> bool:
        """Tell whether enough volumes have come to show a speed of at least this."""
        return self.count >= _VOLUMES_FOR_SPEED and self.interval_s * speed <= self.tr_s

    def is_slower(self, speed: float) -> bool:
        """Tell whether enough volumes have come to show a speed below this."""
        return self.count >= _VOLUMES_FOR_SPEED and not self.is_faster(speed)


class OldExamFilter:
    """Passes volumes on to a `RunAssembler`, except those of an exam that is merely being copied.

    Volumes of the current run pass at once, and so do those of a fresh series between runs. Any
    other series is held back until the run either goes on or falls silent. Call `add` for each
    volume, and `tick` in between.

    Parameters
    ----------
    assembler
        Gets the volumes.
    send
        Gets one alert for each copy.
    on_new_series
        Is called just before a series' first volume is passed on.
    """

    def __init__(
        self, assembler: RunAssembler, send: Notify, on_new_series: Callable[[Series], object]
    ) -> None:
        self._assembler = assembler
        self._send = send
        self._on_new_series = on_new_series
        self._passed: _Flow | None = None
        """That of the current run, or else of the last."""
        self._scan: _Flow | None = None
        """The latest that was passed on and came no faster than a scan or rehearsal does."""
        self._others: dict[str, _Flow] = {}
        """Series that are held back or left out, by key."""
        self._copy: _Flow | None = None
        """The series that was last left out as a copy."""
        self._said: dict[str, float] = {}
        """By code, when an alert last applied."""
        self._warned_of: str | None = None

    @property
    def holding(self) -> bool:
        """Whether any series is still to be decided on."""
        return any(not flow.is_left_out for flow in self._others.values())

    def note(self, series: Series, now: float) -> None:
        """Take note of a run from before a restart."""
        self._passed = _Flow(series, self._tr_s(series), UNKNOWN_ORIGIN, now, now, is_backlog=True)

    def has(self, key: str, index: int) -> bool:
        """Tell whether a volume has come, and is held back or has been passed on."""
        return self._held(key, index) is not None or self._assembler.has(key, index)

    def recall(self, key: str, index: int) -> Array3D | None:
        """Return a volume that is held back, or is of the current run."""
        held = self._held(key, index)
        return self._assembler.recall(key, index) if held is None else held

    def has_left_out(self, since: float) -> bool:
        """Tell whether a copy has been coming at any time from about then on."""
        return self._copy is not None and self._copy.last_noticed > since - _COPY_GOES_ON_S

    def doubt_s(self, origin: ImageOrigin, file_time: FileTime | None, now: float) -> float:
        """Return how long it may take to know whether a file is part of a copy."""
        is_old = self._is_backdated(file_time) or self._is_earlier_exam(origin)
        if not is_old and not self.has_left_out(now):
            return 0.0
        return late_after_s(run.tr_s) if (run := self._run) else _COPY_GOES_ON_S

    def add(self, arrival: ArrivedVolume) -> None:
        """Take one volume."""
        volume, run = arrival.volume, self._run
        key = volume.series.key
        if self._assembler.is_copy(volume):
            self._pass_on(arrival)
            return
        if key == self._assembler.running and not self._overwrites_run(arrival):
            self._pass_on(arrival)
            for flow in self._others.values():
                flow.run_volumes += 1
                flow.volumes_alone = 0
        else:
            flow = self._others.get(key) or self._others.setdefault(key, self._new_flow(arrival))
            flow.note(arrival)
            is_straggler = self._assembler.has_ended(key) and flow.count < _VOLUMES_FOR_SPEED
            if is_straggler and not self._assembler.has(key, volume.index):
                self._pass_on(arrival)
                if key == self._assembler.running and not flow.held:
                    del self._others[key]  # Its series has resumed, and is no rival to itself.
            elif flow.is_left_out and flow.count > _KEPT_VOLUMES:
                flow.held = [arrival]
            else:
                flow.held.append(arrival)
        if self._others:
            self._decide(arrival.noticed, run, has_looked=False)

    def tick(self, now: float = math.inf) -> None:
        """Decide on the series that have waited long enough: by default, on all."""
        if self._others:
            self._decide(now, self._run, has_looked=True)

    @property
    def _run(self) -> _Flow | None:
        """The flow of the run in progress."""
        flow = self._passed
        return flow if flow and flow.series.key == self._assembler.running else None

    def _held(self, key: str, index: int) -> Array3D | None:
        flow = self._others.get(key)
        for arrival in reversed(flow.held if flow else []):
            if arrival.volume.index == index:
                return arrival.volume.data
        return None

    def _tr_s(self, series: Series) -> float:
        return self._assembler.limits.tr_s or series.tr_s or TYPICAL_TR_S

    def _new_flow(self, arrival: ArrivedVolume) -> _Flow:
        series, file_time = arrival.volume.series, arrival.file_time
        flow = _Flow(series, self._tr_s(series), arrival.origin, arrival.noticed, arrival.noticed)
        flow.is_backdated = self._is_backdated(file_time)
        flow.is_backlog = file_time is not None and file_time.age_s is None
        if self._is_earlier_exam(flow.origin):
            flow.is_simulated = is_rehearsal(arrival.source.parent)
        return flow

    def _pass_on(self, arrival: ArrivedVolume) -> None:
        assembler, series = self._assembler, arrival.volume.series
        was_running, ended = series.key == assembler.running, assembler.ended
        if not was_running and arrival.volume.index == 0:
            self._on_new_series(series)
        assembler.add(arrival)
        is_running = series.key == assembler.running
        if was_running or is_running or assembler.ended > ended:
            flow = self._passed
            if flow is None or flow.series.key != series.key or not was_running:
                flow = self._passed = self._new_flow(arrival)
            flow.note(arrival)
            if flow.is_slower(_COPY_SPEED):
                self._scan = flow
            self._warn_if_copied(flow)
        if arrival.ends_file and is_running:
            assembler.end_run(EndReason.COMPLETE)

    # The evidence

    def _is_backdated(self, file_time: FileTime | None) -> bool:
        """Tell whether a file's time is old, by our clock and by that of the last scan's files."""
        if file_time is None or (file_time.age_s is not None and file_time.age_s < OLD_S):
            return False
        scan = self._run or self._scan
        if scan is None or scan.file_time is None:
            return file_time.age_s is not None
        return file_time.modified_s < scan.file_time.modified_s - OLD_S

    def _is_earlier_exam(self, origin: ImageOrigin) -> bool:
        """Tell whether a header dates from before that of the run in progress, or the last scan."""
        scan = self._run or self._scan
        if scan is None or origin.began_s is None or scan.origin.began_s is None:
            return False
        return origin.began_s < scan.origin.began_s - OLD_S

    def _is_old(self, flow: _Flow) -> bool:
        return flow.is_backdated or self._is_earlier_exam(flow.origin)

    def _overwrites_run(self, arrival: ArrivedVolume) -> bool:
        """Tell whether a volume may only seem to be of the run, by having its files' names."""
        volume = arrival.volume
        if arrival.origin.exam is not None or self._run is None:
            return False
        if self._is_backdated(arrival.file_time):
            return True
        if volume.series.identified:
            return False
        is_used = self._assembler.has(volume.series.key, volume.index)
        if (flow := self._others.get(volume.series.key)) is None or flow.is_backdated:
            return volume.index == 0 and is_used and self._run.count > 1
        is_next = volume.index == flow.last_index + 1
        in_burst = (arrival.noticed - flow.last_noticed) * _BACKDATED_COPY_SPEED < flow.tr_s
        return is_used or (is_next and in_burst)

    def _is_older_than_real_scan(self, flow: _Flow) -> bool:
        """Tell whether a series dates from before one that has come at a scanner's pace."""
        scan = self._run or self._scan
        if scan is None or not scan.is_slower(_LIVE_SPEED) or flow.is_simulated:
            return False
        return self._is_old(flow)

    def _may_be_the_scan(self, run: _Flow, flow: _Flow, now: float) -> bool:
        """Tell whether it may be the run that is a copy, and the other series that is live."""
        if self._is_old(flow) or flow.is_faster(_LIVE_SPEED):
            return False
        if now - flow.last_noticed >= late_after_s(flow.tr_s):
            return False
        run_s, flow_s = run.origin.began_s, flow.origin.began_s
        is_newer = run_s is not None and flow_s is not None and flow_s > run_s + DAY_S
        return is_newer or run.is_faster(_LIVE_SPEED)

    def _has_gone_on(self, run: _Flow, flow: _Flow) -> bool:
        """Tell whether the run has shown that it was not stopped when another series began."""
        if flow.run_volumes >= _VOLUMES_TO_GO_ON:
            return True
        if run.last_noticed < flow.first_noticed + run.tr_s / 2:
            return False
        return flow.run_volumes > 1 or flow.is_faster(_LIVE_SPEED) or self._is_old(flow)

    def _has_stopped(self, run: _Flow, flow: _Flow, now: float, has_looked: bool) -> bool:
        """Tell whether the run has made way for another series."""
        if run.origin.began_s is not None and flow.origin.began_s is not None:
            later_s = flow.origin.began_s - run.origin.began_s
            if flow.origin.exam == run.origin.exam and 0 < later_s < _NEXT_SERIES_WITHIN_S:
                return not flow.is_backdated
            if later_s > OLD_S and run.is_faster(_COPY_SPEED) and not run.is_backlog:
                return True  # It is the run that is a copy.
        if flow.is_backlog and flow.held and run.file_time and flow.held[0].file_time:
            pause_s = flow.held[0].file_time.modified_s - run.file_time.modified_s
            if pause_s >= late_after_s(run.tr_s):
                return True
        if not has_looked:  # The run's next file may be among those that wait to be read.
            return False
        if self._is_older_than_real_scan(flow) and flow.is_faster(_LIVE_SPEED):
            return False  # The copy itself may be what holds the export up.
        silent_s = now - run.last_noticed
        if self._is_old(flow):
            return silent_s >= late_after_s(run.tr_s)
        if flow.is_faster(_LIVE_SPEED):
            return silent_s >= late_after_s(min(run.interval_s, run.tr_s))
        return silent_s >= _OVERDUE_TRS * run.tr_s

    def _is_live_after_all(self, flow: _Flow, now: float) -> bool:
        """Tell whether a series that was left out keeps a scanner's pace, and no run does."""
        if not flow.is_slower(_LIVE_SPEED) or now - flow.last_noticed > flow.tr_s:
            return False
        if (run := self._run) is not None and self._may_be_the_scan(run, flow, now):
            return True
        if flow.was_beside_scan and self._is_old(flow):
            return False
        return flow.volumes_alone >= _VOLUMES_FOR_SPEED

    # The verdicts

    def _decide(self, now: float, run_before: _Flow | None, has_looked: bool) -> None:
        """Decide on what can be. `run_before` is the run that the latest volume may have ended."""
        undecided = [flow for flow in self._others.values() if not flow.is_left_out]
        if run_before is not None:
            # The largest goes first, so that a copy is reported and not its odd files.
            for flow in sorted(undecided, key=lambda flow: -flow.count):
                if not self._has_gone_on(run_before, flow):
                    continue
                if not self._may_be_the_scan(run_before, flow, now):
                    flow.was_beside_scan = run_before.is_slower(_LIVE_SPEED)
                    self._leave_out(flow)
                elif flow.is_slower(_LIVE_SPEED):
                    self._send(alerts.old_exam_gave_way())
                    self._admit(flow)
                    break
        for key, flow in list(self._others.items()):
            if not flow.is_left_out:
                self._decide_on(flow, now, has_looked)
            elif self._is_live_after_all(flow, now):
                self._admit(flow)
            elif now - flow.last_noticed > max(5 * _COPY_GOES_ON_S, 5 * flow.tr_s):
                del self._others[key]
            elif flow.count >= _VOLUMES_FOR_SPEED and flow.last_noticed == now:
                self._leave_out(flow)

    def _decide_on(self, flow: _Flow, now: float, has_looked: bool) -> None:
        run = self._run
        if run is not None and not self._has_stopped(run, flow, now, has_looked):
            held = (each for other in self._others.values() for each in other.held)
            if (
                flow.count % _KEPT_VOLUMES
                or sum(a.volume.data.nbytes for a in held) < _MAX_HELD_BYTES
            ):
                return
            if not flow.is_backlog:
                self._leave_out(flow)
                return
        copy = self._copy if self.has_left_out(flow.first_noticed) else None
        is_old = self._is_old(flow)
        # Where headers have no dates, a copy's next series looks like a scan until it speeds up.
        is_like_copy = copy is not None and not copy.is_backdated and flow.origin.began_s is None
        if not (is_old or is_like_copy) or (flow.is_backlog and not flow.is_backdated):
            self._admit(flow)
        elif is_old and copy is not None:
            self._leave_out(flow)
        else:
            self._decide_by_speed(flow, now, has_looked)

    def _decide_by_speed(self, flow: _Flow, now: float, has_looked: bool) -> None:
        """Between runs, watch a series that may be a copy for long enough to see how fast it is."""
        speed = _BACKDATED_COPY_SPEED if flow.is_backdated else _COPY_SPEED
        watch_s = _WATCH_S
        if self._is_older_than_real_scan(flow):
            speed = _LIVE_SPEED
            watch_s = max(watch_s, (_VOLUMES_FOR_SPEED - 1) * flow.tr_s / speed)
        has_watched = has_looked and now - flow.first_noticed >= watch_s
        if flow.count >= _VOLUMES_FOR_VERDICT or has_watched:
            if flow.is_faster(speed):
                self._leave_out(flow)
            else:
                self._admit(flow)

    def _admit(self, flow: _Flow) -> None:
        del self._others[flow.series.key]
        if self._copy is flow:
            self._copy = None
        for arrival in flow.held:
            self._pass_on(arrival)

    def _leave_out(self, flow: _Flow) -> None:
        flow.is_left_out = True
        if flow.count > _KEPT_VOLUMES:
            flow.held = flow.held[-1:]
        if not flow.held:
            return
        volume = flow.held[0].volume
        is_lone = flow.count == 1 and not self._is_old(flow)
        if is_lone and self.has_left_out(flow.first_noticed):
            return
        if is_lone and not volume.series.identified:
            self._say_once(alerts.foreign_nifti(), flow)
        elif is_lone and volume.index > 0:
            self._send(alerts.stray(volume.index, own_series=False))
        else:
            self._copy = flow
            self._say_once(alerts.old_exam(flow.series.number, flow.run_volumes > 0), flow)

    def _say_once(self, alert: Alert, flow: _Flow) -> None:
        last_s = self._said.get(alert.code, -math.inf)
        self._said[alert.code] = max(last_s, flow.last_noticed)
        if flow.first_noticed - last_s > _SAME_COPY_S:
            self._send(alert)

    def _warn_if_copied(self, flow: _Flow) -> None:
        """Warn of a run that is old and comes all at once. It may be meant as a rehearsal."""
        if flow.count != _VOLUMES_FOR_WARNING or flow.is_backlog or flow.file_time is None:
            return
        began_s, exam = flow.origin.began_s, flow.origin.exam
        is_old = began_s is not None and began_s < flow.file_time.modified_s - DAY_S
        if is_old and flow.is_faster(2 * _COPY_SPEED) and exam != self._warned_of:
            self._warned_of = exam
            self._send(alerts.old_exam_analysed())
