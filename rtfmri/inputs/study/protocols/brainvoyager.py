"""BrainVoyager's protocols (.prt), of versions 1 to 3.

After a header of ``Name: value`` lines, each condition has its name, its number of intervals, a
line for each, and a colour. Volumes count from 1 and include both ends; milliseconds count from 0.
Both count from the first volume that is not skipped.
"""

import re
from collections import deque
from dataclasses import replace

from rtfmri.core.limits import MAX_EVENTS
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.protocols.numbers import number
from rtfmri.inputs.study.protocols.protocol import RunProtocol, doubt, volumes_event
from rtfmri.inputs.study.protocols.units import check_not_seconds

_COUNT = re.compile(r"^[ \t]*NrOfConditions[ \t]*:", re.IGNORECASE | re.MULTILINE)
_PER_SECOND = {"msec": 1000, "ms": 1000, "seconds": 1, "sec": 1, "volumes": None, "volume": None}
_BASELINE = re.compile(r"(rest(ing)?|base(line)?|bas|bl|fix(ation)?( ?cross)?)", re.IGNORECASE)
_LEAST_IDLE_SHARE = 0.05

_Lines = deque[tuple[int, str]]


def is_prt(text: str) -> bool:
    return _COUNT.search(text) is not None


def read_prt(text: str) -> RunProtocol:
    """Read a protocol. Parametric weights become modulations."""
    numbered = enumerate(map(clean_name, text.split("\n")), 1)
    lines: _Lines = deque((line, content) for line, content in numbered if content)
    header: dict[str, str] = {}
    while "nrofconditions" not in header:
        key, _, value = lines.popleft()[1].partition(":")
        header[key.strip().casefold()] = value.strip()
    resolution = header.get("resolutionoftime", "volumes").casefold()
    if resolution not in _PER_SECOND:
        raise ValueError(f"its ResolutionOfTime is {resolution[:40]!r}, and not Volumes or msec")
    per_second = _PER_SECOND[resolution]

    conditions = []
    while lines:
        conditions.append(_condition(lines, per_second))
    if str(len(conditions)) != header["nrofconditions"]:
        raise ValueError(
            f"its NrOfConditions is {header['nrofconditions'][:20]!r}, but it has {len(conditions)}"
        )
    doubts, events, weighted = [], [], []
    for name, own in conditions:
        if len({event.modulation for event in own}) > 1:
            weighted.append(name)
            events += own
        else:  # Conditions that are not parametric have one weight, which may be 0.
            events += [replace(event, modulation=1.0) for event in own]
    if per_second is not None and per_second > 1:
        check_not_seconds(events)
    if weighted:
        doubts.append(
            f"The parametric weights of {', '.join(map(repr, weighted[:5]))} scale the response, "
            "in one regressor. For a main and a parametric effect, as in BrainVoyager, list the "
            "intervals again as a condition with equal weights."
        )

    baseline = next((name for name, _ in conditions if _BASELINE.fullmatch(name)), None)
    if baseline is None and len({event.condition for event in events}) > 1 and _fill(events):
        baseline = conditions[0][0]
        doubts.append(
            f"The conditions fill the run, so the first, {baseline!r}, is taken for the baseline, "
            "as in BrainVoyager. To choose another, call it 'Rest', or name this one in a contrast."
        )
    return RunProtocol(
        tuple(events),
        in_volumes=per_second is None,
        after_skip=True,
        baseline=baseline,
        alerts=tuple(map(doubt, doubts)),
    )


def _condition(lines: _Lines, per_second: int | None) -> tuple[str, list[Event]]:
    """Take one condition's lines, and return its name and events."""
    start, name = lines.popleft()
    count = lines.popleft()[1] if lines else ""
    if not re.fullmatch(r"[0-9]{1,9}", count):
        raise ValueError(f"no number of intervals follows {name[:40]!r} on line {start}")
    if int(count) > MAX_EVENTS:
        raise ValueError(f"it has more than {MAX_EVENTS:,} events")
    events: list[Event] = []
    for _ in range(int(count)):
        if not lines or _is_colour(lines[0][1]):
            raise ValueError(f"{name!r} should have {count} intervals, but has {len(events)}")
        line, content = lines.popleft()
        cells = content.split()
        if len(cells) not in (2, 3):
            raise ValueError(f"line {line} should hold a start, an end and at most one weight")
        first, last, *weight = (number(cell, "value", line) for cell in cells)
        if per_second is None:
            events.append(volumes_event(first, last, name, *weight))
        elif last < first:
            raise ValueError(f"on line {line}, the interval ends before it begins")
        else:
            events.append(Event(first / per_second, (last - first) / per_second, name, *weight))
    if lines and _is_colour(lines[0][1]):
        lines.popleft()
    elif lines and re.fullmatch(r"[\d.]+( [-\d.]+)+", lines[0][1]):
        raise ValueError(
            f"{name!r} should have {count} intervals, but line {lines[0][0]} is one more"
        )
    return name, events


def _is_colour(content: str) -> bool:
    return re.match(r"(?i)colou?r ?:", content) is not None


def _fill(events: list[Event]) -> bool:
    """Tell whether events leave next to no time for a baseline."""
    idle = end = 0.0
    for event in sorted(events, key=lambda event: event.onset_s):
        idle += max(event.onset_s - end, 0)
        end = max(end, event.onset_s + event.duration_s)
    return idle < _LEAST_IDLE_SHARE * end
