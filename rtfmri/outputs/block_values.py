"""A feedback signal's value in each block of a recorded run, allowing for the BOLD lag."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from rtfmri.core.messages import Message
from rtfmri.core.results import HoldReason
from rtfmri.core.timeline import REST, Event, Timeline, conditions_of
from rtfmri.inputs.study.blocks import Blocks


@dataclass(frozen=True)
class BlockValue:
    """The mean of those values of a signal that answer to one block."""

    condition: str
    onset_s: float
    """The block's own, without the lag."""
    duration_s: float
    value: float
    count: int
    """How many values it is the mean of."""


def block_values(
    start: Message, signal: Message, feedback: Sequence[Message], settle_s: float, lag_s: float
) -> list[BlockValue]:
    """Return a signal's value in each block that has one, in order. Held values never count.

    A continuous value belongs to the block that was in force `lag_s` before its volume's middle.
    One that is made from a window of volumes counts only if they all belong to the same block. A
    ``block_end`` value has allowed for the lag already, and belongs to the block that it scores.

    Parameters
    ----------
    start : dict
        The run's ``run_start`` message.
    signal : dict
        One of its ``signals``.
    feedback : sequence of dict
        All that signal's ``feedback`` messages, in order.
    settle_s : float
        The study's ``feedback.settle_s``, by which the blocks were scored.
    lag_s : float
        How long the signal takes to answer.
    """
    if not feedback:
        return []
    timeline = Timeline.from_run_start(start)
    tr_s = timeline.assumed_tr_s
    blocks = _blocks_of(timeline.events, tr_s, end_s=(feedback[-1]["index"] + 1) * tr_s)
    onsets_s = [block.onset_s for block in blocks]

    if signal["timing"] == "block_end":
        scored = Blocks(timeline, start["baseline_conditions"], settle_s)
        sourced = _block_end_values(feedback, scored, signal["conditions"])
        lag_s = 0.0
    else:
        sourced = _continuous_values(feedback, signal["window_volumes"])
    values: dict[int, list[float]] = {}
    for value, *indices in sourced:
        first, last = (bisect_right(onsets_s, (each + 0.5) * tr_s - lag_s) - 1 for each in indices)
        if blocks[0].condition == REST:  # Before the run there was rest too.
            first, last = max(first, 0), max(last, 0)
        if first == last >= 0:
            values.setdefault(first, []).append(value)
    return [
        BlockValue(block.condition, block.onset_s, block.duration_s, fmean(own), len(own))
        for number, block in enumerate(blocks)
        if (own := values.get(number))
    ]


def condition_means(values: Sequence[BlockValue]) -> dict[str, float]:
    """Return the mean of all the values that each condition's blocks are made of."""
    means = {}
    for condition in dict.fromkeys(each.condition for each in values):
        own = [each for each in values if each.condition == condition]
        means[condition] = fmean([each.value for each in own], [each.count for each in own])
    return means


def _continuous_values(
    feedback: Iterable[Message], window_volumes: int
) -> Iterator[tuple[float, int, int]]:
    """Yield each new value, with the first and the last volume of its window."""
    window: deque[int] = deque(maxlen=window_volumes)
    for message in feedback:
        if message["reason"] in (None, HoldReason.WARM_UP):  # Other held volumes enter no window.
            window.append(message["index"])
        if not message["held"]:
            yield message["value"], window[0], window[-1]


def _block_end_values(
    feedback: Iterable[Message], blocks: Blocks, conditions: Sequence[str]
) -> Iterator[tuple[float, int, int]]:
    """Yield each new value, with a volume of the block that it scores, twice."""
    previous = 0
    for message in feedback:
        index = message["index"]
        position = blocks.position(index)
        if not message["held"]:
            is_scored = position.condition in conditions if conditions else not position.baseline
            # If a block's last volume is lost, its value comes with a volume of a later block.
            source = index if is_scored and position.settled and position.last else previous
            yield message["value"], source, source
        previous = index


def _blocks_of(events: Sequence[Event], tr_s: float, end_s: float) -> list[Event]:
    """Divide a run into stretches of one condition, rest included.

    Of events that overlap, the one that began last counts. A pause of under a TR between events of
    one condition, as between the pictures of a block, is no rest. A brief event lasts for a TR.
    """
    spans: list[tuple[float, float, str]] = []
    for condition in conditions_of(events):
        merged: list[list[float]] = []
        own = (event for event in events if event.condition == condition)
        for event in sorted(own, key=lambda event: event.onset_s):
            stop_s = event.onset_s + event.duration_s
            if merged and event.onset_s - merged[-1][1] < tr_s:
                merged[-1][1] = max(merged[-1][1], stop_s)
            else:
                merged.append([event.onset_s, stop_s])
        spans += [(onset_s, max(stop_s, onset_s + tr_s), condition) for onset_s, stop_s in merged]
    spans.sort()

    bounds_s = {time_s for span in spans for time_s in span[:2] if 0 < time_s < end_s}
    blocks: list[Event] = []
    waiting, begun = deque(spans), []
    for onset_s, stop_s in pairwise(sorted({0.0, end_s, *bounds_s})):
        while waiting and waiting[0][0] <= onset_s:
            begun.append(waiting.popleft())
        while begun and begun[-1][1] <= onset_s:
            begun.pop()
        condition = begun[-1][2] if begun else REST
        if blocks and blocks[-1].condition == condition:
            onset_s = blocks.pop().onset_s
        blocks.append(Event(onset_s, stop_s - onset_s, condition))
    return blocks
