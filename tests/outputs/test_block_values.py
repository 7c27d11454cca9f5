"""A signal's value in each block, for a signal whose value is its volume's index."""

import numpy as np
import pytest

from rtfmri.core.timeline import Event
from rtfmri.outputs.block_values import block_values, condition_means
from rtfmri.processing.pipeline import Pipeline
from tests.support import as_messages, of_type, run_config, sphere

BLOCKS = [Event(10, 12, "up"), Event(32, 12, "down"), Event(44, 12, "up")]
"""At a TR of 2 s, volumes 5 to 10, 16 to 21 and 22 to 27."""


@pytest.fixture
def values_of(cpu, hands):
    def values_of(course, events=BLOCKS, reasons=None, lag_s=5.0, **signal):
        """Return the blocks' values of a signal that is sent as `course`, with None for a gap."""
        study = {"rois": {"motor": sphere()}, "signals": {"s": {"rois": ["motor"], **signal}}}
        pipeline = Pipeline(run_config(study, BLOCKS), cpu, hands[0].series)
        (start,) = of_type(as_messages(pipeline.start()), "run_start")
        start["events"] = [vars(event) for event in events]
        reasons = reasons or {}
        feedback = [
            {"index": index, "value": value, "held": index in reasons, "reason": reasons.get(index)}
            for index, value in enumerate(course)
            if value is not None
        ]
        return block_values(start, start["signals"][0], feedback, 6.0, lag_s)

    return values_of


def test_a_value_belongs_to_the_block_one_lag_earlier_unless_it_is_held(values_of):
    values = values_of(np.arange(32.0), reasons={0: "warm_up", 8: "motion"})
    assert [(each.condition, each.onset_s, each.duration_s, each.count) for each in values] == [
        ("rest", 0, 10, 6),
        ("up", 10, 12, 5),
        ("rest", 22, 10, 5),
        ("down", 32, 12, 6),
        ("up", 44, 12, 6),
        ("rest", 56, 8, 2),
    ]
    up = [7, 9, 10, 11, 12, *range(24, 30)]
    assert condition_means(values)["up"] == pytest.approx(np.mean(up))


def test_a_window_counts_only_within_one_block_and_reaches_past_held_volumes(values_of):
    values = values_of(np.arange(32.0), reasons={8: "motion"}, window_volumes=3)
    assert (values[1].value, values[1].count) == (np.mean([10, 11, 12]), 3)
    longer = values_of(np.arange(32.0), window_volumes=7)
    assert [each.onset_s for each in longer] == [0]


def test_a_score_that_comes_late_belongs_to_the_block_that_lost_its_last_volume(values_of):
    course = [*range(21), None, *range(22, 32)]
    between = {index: "between_blocks" for index in range(32) if index not in (10, 22, 27)}
    values = values_of(course, reasons=between, timing="block_end")
    assert [(each.condition, each.onset_s, each.value) for each in values] == [
        ("up", 10, 10),
        ("down", 32, 22),
        ("up", 44, 27),
    ]


def test_the_pictures_of_a_block_are_one_block_and_a_brief_event_has_a_volume(values_of):
    pictures = [Event(10.03 + n, 0.88, "face") for n in range(12)]
    values = values_of(np.arange(32.0), [*pictures, Event(41, 0, "press")], lag_s=6)
    by_condition = {each.condition: each for each in values}
    assert by_condition["face"].count == 6
    assert (by_condition["press"].value, by_condition["press"].count) == (23, 1)


def test_of_events_that_overlap_the_later_counts(values_of):
    values = values_of(np.arange(32.0), [Event(-4, 44, "long"), Event(10, 10, "short")])
    blocks = [(each.condition, each.onset_s) for each in values]
    assert blocks == [("long", 0), ("short", 10), ("long", 20), ("rest", 40)]
