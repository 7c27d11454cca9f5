"""Finding a run's true TR, and checking the TR in use against the clocks and the pace of arrival.

A wrong TR puts the whole design in the wrong place, and the images do not show it.

The TR is needed when a run starts. So it is settled from the first two volumes alone, which a
server and a replay both have: see `settled_series`. Later volumes can only raise an alert: see
`TrCheck`. Nothing here reads a clock: times are passed in.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from rtfmri.core.image import LONGEST_TR_S, Series, Volume
from rtfmri.core.results import Alert
from rtfmri.core.timing import DAY_S

SHORTEST_LIKELY_TR_S = 0.15
"""A shorter TR is likely to be the time of one slice, or of one shot of a 3D scan."""
TR_MISMATCH = "tr_mismatch"
"""The code of the alert from `TrCheck`."""

_SETTING = "--tr (scanner.tr_s)"
_SAME_TR_S = 0.005

_CLOCK_TOLERANCE = 0.01
"""The share by which clocks may differ from the TR. Over five minutes, it is half the BOLD lag."""
_CLOCK_JITTER_S = 0.03
"""How far the time between two headers' clocks may be off. They tick at up to 10 ms."""
_WHOLE_SECONDS_JITTER_S = 0.999
"""The same for clocks that are cut to whole seconds."""
_CLOCK_STEPS = 2
"""One step proves nothing: a calibration may follow the first volume, or the clock be set."""
_UNEVEN_WINDOW = 10
_UNEVEN_STEPS = 7
"""If so many of the last `_UNEVEN_WINDOW` steps miss the TR, the scan has no steady one."""

_PACE_TOLERANCE = 0.03
"""The share by which the pace of arrival may differ from the TR, beyond one TR in all."""
_PACE_JITTER = 0.25
"""The share by which the time between two files may vary, in a steady export."""
_SLOW_STEPS = 5
_FAST_STEPS = 8
"""An export that catches up is fast for a while too, so that takes more steps to believe."""
_FASTEST_PACE_S = 0.3
"""Files that follow each other sooner are being copied, not scanned."""


class VolumeTime(NamedTuple):
    """When a volume was taken, or when it arrived."""

    volume_index: int
    time_s: float | None


def seconds_between(earlier_s: float, later_s: float) -> float:
    """Return the time between two readings of a header's clock, which may pass midnight.

    >>> seconds_between(86399.0, 1.0), seconds_between(3.0, 1.0)
    (2.0, -2.0)
    """
    return (later_s - earlier_s + DAY_S / 2) % DAY_S - DAY_S / 2


def settled_series(first: Series, second: Series, times: Iterable[VolumeTime]) -> Series:
    """Return a run's series with the surest timing that its first two volumes give.

    Parameters
    ----------
    first, second
        The series as each volume's header gives it.
    times
        The indices and clocks of those two volumes.
    """
    series = first.confirmed_by(second)
    (first_index, first_s), (second_index, second_s) = times
    if not first.tr_in_doubt or first_s is None or second_s is None:
        return series
    steps = second_index - first_index
    elapsed_s = seconds_between(first_s, second_s)
    if steps < 1 or not _CLOCK_JITTER_S < elapsed_s / steps <= LONGEST_TR_S:
        return series
    series = replace(series, tr_in_doubt=False, stated_tr_s=series.stated_tr_s or series.tr_s)
    # A clock that starts at zero is the sequence's own, and exact even in whole seconds.
    jitter_s = _CLOCK_JITTER_S if first_s == 0 else _jitter_s(first_s, second_s)
    if series.tr_s and not _clocks_differ(elapsed_s, steps * series.tr_s, jitter_s):
        return series
    return replace(series, tr_s=round(elapsed_s / steps, 3))


def with_checked_timing(series: Series, given_tr_s: float | None) -> Series:
    """Apply the study's TR, drop slice times that cannot be right, and warn of any doubt."""
    tr_s = given_tr_s or series.tr_s
    times_s = series.slice_times_s
    warnings = list(series.warnings)
    if text := _tr_warning(series, given_tr_s):
        warnings.append(text)
    if times_s and not all(0 <= time_s <= (tr_s or LONGEST_TR_S) for time_s in times_s):
        warnings.append("The slice times do not fit within one TR, and are not used.")
        times_s = None
    elif times_s and _is_mostly_one_time(times_s):
        warnings.append("Most slice times are equal and others not, so they are not used.")
        times_s = None
    return replace(series, tr_s=tr_s, slice_times_s=times_s, warnings=tuple(warnings))


def _tr_warning(series: Series, given_tr_s: float | None) -> str | None:
    tr_s, stated_s = series.tr_s, series.stated_tr_s
    if tr_s is None:
        return None
    is_measured = stated_s is not None and stated_s != tr_s
    if given_tr_s:
        allowed_s = _CLOCK_TOLERANCE * tr_s + _CLOCK_JITTER_S if is_measured else _SAME_TR_S
        if abs(given_tr_s - tr_s) <= allowed_s:
            return None
        return f"The files give a TR of {tr_s:g} s; {given_tr_s:g} s is used, as set by {_SETTING}."
    if is_measured:
        return (
            f"The headers state a TR of {stated_s:g} s, but put the volumes {tr_s:g} s apart. "
            f"{tr_s:g} s is used. If that is wrong, give {_SETTING}."
        )
    if stated_s is None and tr_s < SHORTEST_LIKELY_TR_S:
        return f"A TR of {tr_s:g} s may be that of one shot of a 3D scan. If so, give {_SETTING}."
    return None


def _is_mostly_one_time(times_s: tuple[float, ...]) -> bool:
    """Tell whether a list was only partly filled in. Multiband shares its times out evenly."""
    counts = Counter(times_s)
    return len(counts) > 2 and max(counts.values()) > len(times_s) / 2


def _jitter_s(*clocks_s: float) -> float:
    in_whole_seconds = all(clock_s == int(clock_s) for clock_s in clocks_s)
    return _WHOLE_SECONDS_JITTER_S if in_whole_seconds else _CLOCK_JITTER_S


def _clocks_differ(elapsed_s: float, expected_s: float, jitter_s: float) -> bool:
    return abs(elapsed_s - expected_s) > max(
        _CLOCK_TOLERANCE * expected_s + _CLOCK_JITTER_S, jitter_s
    )


@dataclass
class _Stretch:
    """The latest volumes that followed each other at a steady pace."""

    steps: int = 0
    volumes: int = 0
    """More than `steps`, if some are missing."""
    elapsed_s: float = 0.0

    @property
    def pace_s(self) -> float:
        return self.elapsed_s / self.volumes if self.volumes else 0.0

    def extended(self, volumes: int, elapsed_s: float, jitter_s: float) -> "_Stretch":
        """Return the stretch after one more step: a new one, if that step breaks the pace."""
        if self.steps and abs(elapsed_s / volumes - self.pace_s) <= jitter_s:
            return _Stretch(self.steps + 1, self.volumes + volumes, self.elapsed_s + elapsed_s)
        return _Stretch(1, volumes, elapsed_s)


class TrCheck:
    """Compares the TR of one run with the time between its volumes, and alerts once.

    The clocks in the headers decide. Only where they are absent or stand still, as in NIfTI or
    anonymised files, does the pace of arrival count. Either must be steady to be believed, so
    that a stall, a burst or a clock that is set raises nothing.

    Parameters
    ----------
    tr_s
        The TR in use.
    files_tr_s
        The TR that the files give. If the study sets another, `with_checked_timing` has said so,
        and volumes at the files' TR are no news.
    earlier
        The check of the same series' last recording, if a stall has ended that.
    """

    def __init__(
        self, tr_s: float, files_tr_s: float | None, earlier: "TrCheck | None" = None
    ) -> None:
        self._tr_s = tr_s
        self._known_trs_s = (tr_s, files_tr_s or tr_s)
        self._has_alerted = False
        self._last_clock = self._last_arrival = VolumeTime(-1, None)
        self._by_clock = self._by_arrival = _Stretch()
        self._clock_jitter_s = _WHOLE_SECONDS_JITTER_S
        self._clock_moves = 0
        self._has_working_clock = False
        self._recent_steps_s: deque[float] = deque(maxlen=_UNEVEN_WINDOW)
        self._beat_s: float = earlier._beat_s if earlier else math.inf
        """When volume 0 was due, by the volume that came soonest for its index."""
        self._beat_before_stretch_s = math.inf

    def add_clock(self, index: int, clock_s: float | None) -> Alert | None:
        """Take the clock in the next volume's header."""
        if clock_s is None or self._has_alerted:
            return None
        (last_index, last_s), self._last_clock = self._last_clock, VolumeTime(index, clock_s)
        jitter_s = self._clock_jitter_s = min(self._clock_jitter_s, _jitter_s(clock_s))
        if last_s is None or index <= last_index:
            return None
        volumes, elapsed_s = index - last_index, seconds_between(last_s, clock_s)
        if not 0 <= elapsed_s / volumes <= LONGEST_TR_S:
            self._by_clock = _Stretch()
            return None
        # Steps of whole seconds differ from each other by a whole one.
        stretch = self._by_clock = self._by_clock.extended(volumes, elapsed_s, 1.5 * jitter_s)
        self._recent_steps_s.append(elapsed_s / volumes)
        if elapsed_s == 0:
            return None
        self._clock_moves += 1
        self._has_working_clock |= min(stretch.steps, self._clock_moves) >= _CLOCK_STEPS
        if self._is_news(stretch, jitter_s):
            found = f"by the clocks in their headers, the volumes are {stretch.pace_s:.4g} s apart"
            return self._alert(index, found, f"Give the true TR with {_SETTING}.")
        off_s = [step_s for step_s in self._recent_steps_s if self._misses(step_s, 2 * jitter_s)]
        if len(off_s) >= _UNEVEN_STEPS:
            found = (
                "by the clocks in their headers, the volumes are unevenly spaced, "
                f"{min(off_s):.4g} to {max(off_s):.4g} s apart"
            )
            return self._alert(index, found, f"Use a steady TR, or give the mean with {_SETTING}.")
        return None

    def add_arrival(self, index: int, noticed_s: float) -> Alert | None:
        """Take the time at which the server noticed the next volume. Call `add_clock` first."""
        (last_index, last_s), self._last_arrival = self._last_arrival, VolumeTime(index, noticed_s)
        beat_s, own_beat_s = self._beat_s, noticed_s - index * self._tr_s
        self._beat_s = min(beat_s, own_beat_s) if index else own_beat_s
        if last_s is None or index <= last_index or self._has_alerted or self._has_working_clock:
            return None
        jitter_s = _PACE_JITTER * self._by_arrival.pace_s
        stretch = self._by_arrival.extended(index - last_index, noticed_s - last_s, jitter_s)
        self._by_arrival = stretch
        if stretch.steps == 1:
            self._beat_before_stretch_s = beat_s
        is_slow = stretch.pace_s > self._tr_s
        if not is_slow and own_beat_s > self._beat_before_stretch_s - self._tr_s:
            return None  # The export is catching up, and has not overtaken the scan.
        if stretch.steps < (_SLOW_STEPS if is_slow else _FAST_STEPS):
            return None
        if stretch.pace_s < _FASTEST_PACE_S or any(
            abs(stretch.pace_s - tr_s) <= (_PACE_TOLERANCE + 1 / stretch.volumes) * tr_s
            for tr_s in self._known_trs_s
        ):
            return None
        excuse = "the export is falling behind" if is_slow else "this is a rehearsal"
        found = f"the volumes arrive {stretch.pace_s:.3g} s apart"
        return self._alert(index, found, f"Unless {excuse}, give the true TR with {_SETTING}.")

    def _is_news(self, stretch: _Stretch, jitter_s: float) -> bool:
        if min(stretch.steps, self._clock_moves) < _CLOCK_STEPS:
            return False
        return all(
            _clocks_differ(stretch.elapsed_s, stretch.volumes * tr_s, jitter_s)
            for tr_s in self._known_trs_s
        )

    def _misses(self, step_s: float, jitter_s: float) -> bool:
        return step_s > 0 and all(
            _clocks_differ(step_s, tr_s, jitter_s) for tr_s in self._known_trs_s
        )

    def _alert(self, index: int, found: str, advice: str) -> Alert:
        self._has_alerted = True
        text = (
            f"A TR of {self._tr_s:g} s is in use, but {found}. "
            f"Blocks, feedback and maps are then mistimed. {advice}"
        )
        return Alert("warning", TR_MISMATCH, text, index)


class TrWatch:
    """Gives each run of a session its `TrCheck`. A series that resumes keeps its beat.

    Attributes
    ----------
    is_scanners_pace : callable
        Tells whether the run's volumes arrive as they are scanned, and not as a replay or a
        rehearsal plays them. It is asked once in each run.
    """

    def __init__(self) -> None:
        self.is_scanners_pace: Callable[[], bool] = lambda: False
        self._check: TrCheck | None = None
        self._key: str | None = None
        self._arrivals_count: bool | None = None

    def begin(self, series: Series, tr_s: float | None) -> None:
        """Begin a run, given its series as the headers have it and the TR in use."""
        earlier = self._check if series.key == self._key else None
        self._check = TrCheck(tr_s, series.tr_s, earlier) if tr_s else None
        self._key = series.key
        self._arrivals_count = None

    def stop(self) -> None:
        """Check no more of this run, as when its alert went out before a restart."""
        self._check = None

    def add(self, volume: Volume, noticed_s: float) -> Alert | None:
        """Return an alert if the volumes' clocks, or the pace at which they come, belie the TR."""
        if self._check is None:
            return None
        if self._arrivals_count is None:
            self._arrivals_count = self.is_scanners_pace()
        alert = self._check.add_clock(volume.index, volume.clock_s)
        if alert is None and self._arrivals_count:
            alert = self._check.add_arrival(volume.index, noticed_s)
        return alert
