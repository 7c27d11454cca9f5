"""The alert that motion follows the task: when it is raised, and when it is not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.task_motion import MotionTrace, chance_rate, real_traces
from rtfmri.core.timeline import Event, Timeline
from rtfmri.inputs.study.events import events_text
from rtfmri.processing.preprocess.transforms import FdMeasure, rigid_matrix
from rtfmri.processing.task_motion import TaskMotionCheck, task_motion
from simulator.head_motion import NOD, leaning, move_head
from tests.support import (
    codes,
    in_process,
    of_type,
    only,
    recorded_messages,
    run_pipeline,
    save_4d,
)

CODE = "motion_follows_task"
VOLUMES = np.arange(160)
BLOCKS = [Event(20 + 40 * n, 20, "tap") for n in range(7)]
DURING = (VOLUMES % 20 >= 10) & (VOLUMES < 140)


def wandering(seed=0, step_mm=0.015):
    return np.random.default_rng(seed).normal(0, step_mm, (len(VOLUMES), 6)).cumsum(axis=0)


def said(course_mm, events=BLOCKS):
    """Return the alerts' texts for a calm head that also nods by `course_mm`."""
    trace = MotionTrace(2.0, events, VOLUMES.tolist(), wandering() + np.outer(course_mm, NOD))
    return [alert.text for alert in trace.alerts()]


def test_a_shift_is_named_once_with_its_size_and_condition():
    others = [Event(event.onset_s - 14, 8, "look") for event in BLOCKS]
    (text,) = said(0.8 * DURING, BLOCKS + others)
    assert "with 'tap', mostly by nodding" in text
    assert float(text.split("shifts by ")[1].split()[0]) == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize(
    ("course_mm", "words"),
    [
        (0.5 * DURING * (-1.0) ** VOLUMES, "FD rises"),
        (0.5 * ~DURING * (-1.0) ** VOLUMES, "FD falls"),
        (1.5 * (DURING & (VOLUMES % 20 == 11)), "with 'tap'"),
        (0.6 * np.roll(DURING, 3), "shifts"),
        (0.6 * DURING + 0.05 * VOLUMES + 4.0 * (VOLUMES > 65), "shifts"),
    ],
    ids=["nodding in the task", "fidgeting at rest", "a start at each cue", "slow", "with drift"],
)
def test_each_way_of_following_is_found(course_mm, words):
    (text,) = said(course_mm)
    assert words in text


def test_brief_events_and_conditions_of_one_block_each_are_found():
    brief = [Event(13 + 14 * n, 0, "press") for n in range(20)]
    assert "'press'" in said(0.5 * (VOLUMES % 7 == 6), brief)[0]
    each_once = [replace(event, condition=f"kind {n}") for n, event in enumerate(BLOCKS)]
    assert "with the task" in said(0.5 * DURING, each_once)[0]


@pytest.mark.parametrize(
    "course_mm",
    [0.05 * VOLUMES, 5.0 * (VOLUMES >= 50), 5.0 * (VOLUMES // 10 == 5), 0.08 * DURING],
    ids=["drift", "one jump at a cue", "one block", "too small to matter"],
)
def test_what_merely_correlates_is_not(course_mm):
    assert said(course_mm) == []


def test_the_p_value_is_that_of_a_t_test_over_the_edges():
    motion = np.zeros((len(VOLUMES), 6))
    motion[:, 2] = z = wandering(step_mm=0.1)[:, 2] + 0.3 * DURING
    steps = [
        (z[edge : edge + 5].mean() - z[edge - 5 : edge].mean()) * (1 if DURING[edge] else -1)
        for edge in range(10, 141, 10)
    ]
    tested = task_motion(motion, np.ones(len(VOLUMES)), BLOCKS, 2.0)
    assert tested[0].size_mm == pytest.approx(np.median(steps))
    assert tested[0].p == pytest.approx(6 * len(tested) * stats.ttest_1samp(steps, 0).pvalue)


@pytest.mark.parametrize(("turn_rad", "alerts"), [(0.002, 0), (0.02, 1)])
def test_a_far_origin_does_not_make_a_slight_nod_large(turn_rad, alerts):
    centre_mm = np.array([110.0, 110.0, 60.0])
    check, found = TaskMotionCheck(Timeline(2.0, BLOCKS), ["rest"]), []
    check.start(FdMeasure(centre_mm=centre_mm))
    for index in VOLUMES.tolist():
        motion = np.array([0, 0, 0, turn_rad * DURING[index], 0, 0])
        motion[:3] = centre_mm - rigid_matrix(motion)[:3, :3] @ centre_mm
        found += check.step(index, motion, 0.05)
    assert len([*found, *check.end()]) == alerts


def test_a_head_that_wanders_far_seldom_raises_it():
    traces = [MotionTrace(2.0, [], VOLUMES.tolist(), wandering(seed, 0.5)) for seed in range(12)]
    assert chance_rate(traces, designs=5) <= 0.05


@pytest.mark.slow
def test_real_runs_raise_it_only_with_planted_nods(data, neurofeedback_dicom):
    traces = dict(real_traces(data / "runs", neurofeedback_dicom))
    assert len(traces) == 16
    assert [name for name, trace in traces.items() if trace.alerts()] == []
    assert chance_rate(list(traces.values()), designs=10) <= 0.01
    for name, condition in (
        ("neurofeedback/events.tsv", "regulation"),
        ("objects/run-1_events.tsv", "dog"),
        ("objects/run-2_events.tsv", "scissors"),
    ):
        assert len(traces[name].nodding(condition, 0.5, seed=0).alerts()) == 1


@pytest.mark.slow
def test_the_pipeline_says_it_early_and_so_do_replay_and_analyze(cpu, hands, tmp_path):
    nodding = list(move_head(hands[:100], leaning(BLOCKS, {"tap": NOD})))
    _, messages = run_pipeline(cpu, nodding, {}, BLOCKS)
    (alert,) = (each for each in of_type(messages, "alert") if each["code"] == CODE)
    assert alert["index"] == 89
    assert messages[messages.index(alert) + 1]["type"] == "volume"

    (tmp_path / "events.tsv").write_text(events_text(BLOCKS))
    run = [save_4d(tmp_path / "bold.nii", nodding), "--events", tmp_path / "events.tsv"]
    in_process("replay", *run, "--out", tmp_path / "replayed")
    replayed = recorded_messages(tmp_path / "replayed")
    assert codes(replayed).count(CODE) == 1
    assert any(alert.items() <= each.items() for each in replayed)
    assert "Motion follows the task" in only(tmp_path / "replayed", "*.html").read_text("utf-8")
    options = ["--permutations=20", "--ar-order=1"]
    in_process("analyze", *run, *options, "--out", tmp_path / "analysed")
    page = only(tmp_path / "analysed", "*.html").read_text("utf-8")
    assert "Motion follows the task" in page
    assert page.count("<td>head_motion</td>") == 1 < codes(replayed).count("head_motion")
