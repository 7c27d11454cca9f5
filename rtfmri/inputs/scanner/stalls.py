"""Telling the rest of a stalled run from the next run, where NIfTI names count on through both.

The scanner keeps its beat while the export stalls. So the rest of a run either has file times on
that beat, or comes faster than the scan until it has caught up. A new run may begin with a few
quick files too, but they do not make up for the pause before it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rtfmri.inputs.scanner.counting import NamedFile, RunCounter
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S

MAX_BACKLOG_FILES = 256
"""No more files than this are held in memory to see whether they catch up."""
_QUICK_STEP = 0.8
"""A file is catching up if it follows the last within this share of the run's pace."""
_CAUGHT_UP = 0.75
"""The share of the delay that quick files must make up."""
_BEAT_TOLERANCE = 0.5
"""By what share of the run's pace a file's time may be off the beat."""


@dataclass(frozen=True)
class Sequel:
    """What the files after a pause show, so far."""

    is_rest: bool = False
    """Whether they are known to belong to the run before the pause."""
    is_quick: bool = False
    """Whether they began faster than that run's."""
    open_until_s: float = -math.inf
    """Until when one more file could add to the evidence, by the clock of `noticed_s`."""


def judge_sequel(run: RunCounter, files: Sequence[NamedFile], length: int | None) -> Sequel:
    """Tell whether the files that count on from a run after a pause are its rest.

    `files` are in order, and `length` is the run's planned number of volumes, if known.
    """
    pace_s = run.pace_s if run.count > 1 else run.tr_s or TYPICAL_TR_S
    last = files[0]
    ahead = run.steps_ahead(last) or 1.0
    volumes_left = math.inf if length is None else length - run.count
    if ahead > volumes_left or (run.count > 1 and not is_paced(run)):
        return Sequel()
    if _is_on_beat(run, last, ahead):
        return Sequel(is_rest=True)
    delay_s = last.seconds_after(run.last) - ahead * pace_s
    made_up_s = 0.0
    for file in files[1:]:
        steps = max((run.steps_ahead(file) or 0.0) - ahead, 1.0)
        step_s = file.seconds_after(last)
        if step_s > _QUICK_STEP * steps * pace_s:
            return Sequel(is_quick=made_up_s > 0)
        last, ahead = file, ahead + steps
        made_up_s += steps * pace_s - step_s
        # A scan that ended during the stall leaves too few files to catch up with.
        ends_run = ahead == volumes_left and file is files[-1]
        if made_up_s >= _CAUGHT_UP * delay_s or ends_run:
            return Sequel(is_rest=True)
    if len(files) >= MAX_BACKLOG_FILES:
        return Sequel(is_quick=True)
    latest_s = max(file.noticed_s for file in files)
    return Sequel(is_quick=made_up_s > 0, open_until_s=latest_s + _QUICK_STEP * pace_s)


def is_paced(run: RunCounter) -> bool:
    """Tell whether a run's files came at about the pace of a scan."""
    return run.pace_s >= (run.tr_s or TYPICAL_TR_S) / 4


def _is_on_beat(run: RunCounter, file: NamedFile, ahead: float) -> bool:
    """Tell whether a file's own time goes on from those of a run, as if there had been no pause."""
    if run.count < 2:
        return False
    pace_s = (run.last.modified_s - run.first.modified_s) / (run.count - 1)
    tolerance_s = _BEAT_TOLERANCE * pace_s
    off_s = file.modified_s - run.last.modified_s - ahead * pace_s
    return abs(pace_s - run.pace_s) < tolerance_s and abs(off_s) < tolerance_s
