"""Each signal against a slow and obvious version of the formula in docs/feedback.md."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy import stats

from benchmarks.feedback import RAW, RECIPES, score_run
from rtfmri.core.errors import UserError
from rtfmri.core.image import as_image
from rtfmri.core.model import model_bytes
from rtfmri.core.rois import Sphere, weights_on
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.schema.feedback import Kind
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.report import methods
from tests.support import HAND_EVENTS, codes, feedback, of_type, run_pipeline, sphere

EVENTS = (Event(16, 16, "left_hand"), Event(48, 16, "left_hand"))
"""At a TR of 2 s, volumes 8 to 15 and 24 to 31."""
ROIS = {"a": sphere(), "b": sphere((-38, -22, 56)), "c": sphere((0, -60, 30))}
SIGNALS = {
    "psc": {"rois": ["a"]},
    "averaged": {"rois": ["a"], "window_volumes": 3, "range": [1, -1]},
    "adaptive": {"rois": ["a"], "scaling": "adaptive"},
    "blocks": {"rois": ["a"], "timing": "block_end"},
    "z": {"kind": "zscore", "rois": ["a"]},
    "difference": {"kind": "difference", "rois": ["a", "b"]},
    "r": {"kind": "correlation", "rois": ["a", "b"], "window_volumes": 8},
    "all": {"kind": "correlation", "rois": ["a", "b", "c"], "window_volumes": 8},
    "partial": {"kind": "partial", "rois": ["a", "b"], "controls": ["c"], "window_volumes": 8},
}


def run(backend, volumes, events=EVENTS, **settings):
    return run_pipeline(backend, volumes, {"rois": ROIS} | settings, events, [])[1]


def means(messages, name):
    return np.array([message["means"][name] for message in of_type(messages, "roi")])


def baseline_of(n):
    return range(min(n + 1, 8)) if n < 24 else range(19, 24)


@cache
def task_response(volumes):
    """Return nilearn's response to EVENTS, at the middle of each volume."""
    events = np.array([[16, 48], [16, 16], [1, 1]])
    return compute_regressor(events, "spm", 2.0 * np.arange(volumes) + 1, oversampling=400)[0]


def fit(messages, y, n, order, terms, masks=()):
    """Fit volumes 0 to n. Return them cleaned, and the resting level and the noise."""
    motion = np.array([m["motion"] for m in of_type(messages, "volume")]) * [1, 1, 1, 50, 50, 50]
    steps, times_s = np.diff(motion, axis=0, prepend=motion[:1]), 2.0 * np.arange(len(y))
    nuisance = np.column_stack(
        [
            (times_s[:, None] / 300) ** np.arange(1, order + 1),
            np.hstack([motion, steps, motion**2, steps**2])[:, :terms],
            *(100 * (mask / mask[0] - 1) for mask in masks),
        ]
    )[: n + 1]
    design = np.column_stack([np.ones(n + 1), task_response(len(y))[: n + 1] * (n >= 8), nuisance])
    penalty = np.sqrt(np.diag([0, 1e-6, *[0.04] * nuisance.shape[1]]))
    solver = np.linalg.pinv(np.vstack([design, penalty]))[:, : n + 1]
    beta = solver @ y[: n + 1]
    dof = n + 1 - np.trace(design @ solver)
    noise = np.linalg.norm(y[: n + 1] - design @ beta) / np.sqrt(max(dof, 1))
    return y[: n + 1] - nuisance @ beta[2:], beta[0], noise


def percent(y, cleaned, volumes, n):
    base = baseline_of(n)
    return 100 * (cleaned[volumes].mean() - cleaned[base].mean()) / y[base].mean()


@pytest.fixture(scope="module")
def plain(cpu, volumes):
    return run(cpu, volumes, signals=SIGNALS)


@pytest.mark.parametrize("kind", get_args(Kind))
def test_each_kind_is_described_in_the_report_and_the_manual(kind):
    assert kind in methods._SIGNAL_PHRASES
    assert f"\n| `{kind}` |" in (Path(__file__).parents[3] / "docs/feedback.md").read_text("utf-8")


def test_percent_signal_change_its_average_and_the_difference(plain):
    a, b = means(plain, "a"), means(plain, "b")
    psc, other = (np.array([percent(y, y, [n], n) for n in range(40)]) for y in (a, b))
    averaged = np.array([percent(a, a, range(max(n - 2, 0), n + 1), n) for n in range(40)])
    assert feedback(plain, "psc") == pytest.approx(psc, abs=1e-9)
    assert feedback(plain, "averaged") == pytest.approx(averaged, abs=1e-9)
    assert feedback(plain, "averaged", "level") == pytest.approx(np.clip((1 - averaged) / 2, 0, 1))
    assert feedback(plain, "difference") == pytest.approx(psc - other, abs=1e-9)


def test_adaptive_levels(plain):
    values = feedback(plain, "adaptive")
    for n, level in enumerate(feedback(plain, "adaptive", "level")):
        low, high = np.percentile(values[: n + 1], [5, 95])
        expected = 0.5 + (values[n] - (low + high) / 2) / max(high - low, 0.5)
        assert level == pytest.approx(np.clip(expected, 0, 1))


def test_a_block_gets_one_value_which_is_held_until_the_next(plain):
    a = means(plain, "a")
    first, second = percent(a, a, range(11, 16), 15), percent(a, a, range(27, 32), 31)
    assert feedback(plain, "blocks") == pytest.approx([0] * 15 + [first] * 16 + [second] * 9)
    assert feedback(plain, "blocks", "held") == [n not in (15, 31) for n in range(40)]


def test_correlations_keep_their_sign(plain):
    courses = np.column_stack([means(plain, name) for name in "abc"])
    for n in range(7, 40):
        a, b, c = courses[n - 7 : n + 1].T
        left = [y - np.polyval(np.polyfit(c, y, 1), c) for y in (a, b)]
        pairs = [stats.pearsonr(*pair).statistic for pair in ((a, b), (a, c), (b, c), left)]
        ours = [feedback(plain, name)[n] for name in ("r", "all", "partial")]
        assert ours == pytest.approx([pairs[0], np.mean(pairs[:3]), pairs[3]], abs=1e-6)
    assert min(feedback(plain, "r")) < -0.3
    assert feedback(plain, "r", "reason") == ["warm_up"] * 7 + [None] * 33


def test_the_z_score(plain):
    assert feedback(plain, "z", "held")[:5] == [True] * 5
    for n in range(10, 40):
        cleaned, rest, noise = fit(plain, means(plain, "a"), n, 1, 6)
        assert feedback(plain, "z")[n] == pytest.approx((cleaned[n] - rest) / noise, abs=0.02)


def test_denoising_cleans_the_baseline_by_the_newest_fit(cpu, volumes):
    denoise = {"drift_order": 2, "motion_terms": 24, "masks": ["c"], "global_signal": True}
    messages = run(cpu, volumes, denoise=denoise, preprocess={"smooth_fwhm_mm": 0})
    assert [signal["name"] for signal in messages[0]["signals"]] == ["a", "b"]
    y, brain = means(messages, "a"), [m["global_signal"] for m in of_type(messages, "volume")]
    for n in range(10, 40):
        cleaned = fit(messages, y, n, 2, 24, [means(messages, "c"), np.array(brain)])[0]
        assert feedback(messages, "a")[n] == pytest.approx(percent(y, cleaned, [n], n), abs=0.003)


def scaled(volume, count, gain):
    """Return a still run of one volume, times `gain(index)`."""
    return [replace(volume, index=n, data=as_image(volume.data * gain(n))) for n in range(count)]


def test_slice_timing_brings_a_wave_to_one_moment(cpu, volumes):
    times_s = np.array(volumes[0].series.slice_times_s)
    waving = scaled(volumes[0], 20, lambda n: 1 + 0.01 * np.sin((2 * n + times_s) / 5))
    inside = weights_on(Sphere((38, -22, 56), 12), waving[0].series.grid) > 0
    wave = 1 + 0.01 * np.sin((2 * np.arange(20) + times_s[inside.any(axis=(0, 1))].min()) / 5)
    errors = []
    for timing in (False, True):
        settings = {"denoise": {"slice_timing": timing}, "preprocess": {"smooth_fwhm_mm": 0}}
        values = feedback(run(cpu, waving, rois={"a": sphere()}, **settings), "a")
        errors.append(np.ptp((values - 100 * wave)[8:]))
    assert errors[1] < 0.25 * errors[0]


def test_a_spike_is_passed_over_and_a_step_comes_a_volume_late(cpu, volumes):
    noise = np.random.default_rng(0).uniform(-0.001, 0.001, 24)
    patch = weights_on(Sphere((38, -22, 56), 25), volumes[0].series.grid)
    jumping = scaled(volumes[0], 24, lambda n: 1 + patch * (noise[n] + 0.02 * (n == 14 or n >= 19)))
    raw, filtered = (run(cpu, jumping, denoise=each) for each in ({}, {"spike_sd": 4}))
    assert np.flatnonzero(np.array(feedback(raw, "a")) > 1).tolist() == [14, 19, 20, 21, 22, 23]
    assert np.flatnonzero(np.array(feedback(filtered, "a")) > 1).tolist() == [20, 21, 22, 23]


def test_feedback_is_held_for_motion_and_unusable_volumes_and_stays_aligned(cpu, volumes):
    shifted = [replace(v, data=as_image(np.roll(v.data, 1, axis=1))) for v in volumes[21:]]
    blank = [replace(v, data=v.data * 0) for v in volumes]
    arrived = [*blank[:3], *volumes[3:10], blank[10], *volumes[11:15], *volumes[16:21], *shifted]
    denoise = {"censor_fd_mm": 2, "censor_after": 1}
    messages = run(cpu, arrived, signals=SIGNALS, denoise=denoise, scanner={"skip": 2})
    for name in SIGNALS:
        assert feedback(messages, name, "index") == [n for n in range(2, 40) if n != 15]
    psc = {m["index"]: m for m in of_type(messages, "feedback") if m["name"] == "psc"}
    reasons = {n: message["reason"] for n, message in psc.items() if message["held"]}
    assert reasons == {2: "unusable", 10: "unusable", 21: "motion", 22: "motion"}
    assert psc[20]["value"] == psc[21]["value"] == psc[22]["value"] != psc[23]["value"]
    assert [n for n in psc if psc[n]["condition"] != "rest"] == [*range(8, 15), *range(24, 32)]
    kept = [m["means"]["a"] for m in of_type(messages, "roi") if m["index"] in (19, 20, 23)]
    assert psc[24]["baseline"] == pytest.approx(np.mean(kept))
    # The first block's last volume never came.
    blocks = [m for m in of_type(messages, "feedback") if m["name"] == "blocks"]
    assert [m["index"] for m in blocks if not m["held"]] == [16, 31]


def test_with_no_events_the_baseline_is_the_first_twenty_seconds(cpu, volumes):
    messages = run(cpu, volumes[:20], events=(), scanner={"skip": 3})
    y = means(messages, "a")
    assert feedback(messages, "a")[10:] == pytest.approx(100 * (y[10:] / y[:10].mean() - 1))


def test_a_baseline_may_be_a_condition_and_must_exist(cpu, volumes, plain):
    events = (Event(0, 16, "count"), EVENTS[0], Event(32, 16, "count"), EVENTS[1])
    messages = run(cpu, volumes, events, feedback={"baseline": ["count"]})
    assert feedback(messages, "a") == feedback(plain, "psc")
    with pytest.raises(UserError, match="'a' needs a baseline"):
        load_study(validate({"rois": ROIS}), events)


def test_only_the_named_conditions_are_scored(cpu, volumes):
    events = (*EVENTS, Event(32, 10, "look at the score"))
    signal = {"rois": ["a"], "timing": "block_end"}
    signals = {"all": signal, "named": signal | {"conditions": ["left_hand"]}}
    messages = run(cpu, volumes, events, signals=signals)
    scored = [np.flatnonzero(np.logical_not(feedback(messages, n, "held"))) for n in signals]
    assert [each.tolist() for each in scored] == [[15, 20, 31], [15, 31]]


def test_blocks_that_can_give_no_value_are_pointed_out(cpu, volumes):
    with pytest.raises(UserError, match="no volume falls within"):
        load_study(validate({"rois": ROIS}), (Event(20, 0, "flash"),))
    with pytest.raises(UserError, match="needs a baseline"):
        load_study(validate({"rois": ROIS}), (Event(1, 20, "fixation"), Event(21, 20, "task")))
    # Only the scan's TR shows that this block is too short.
    signals = {"s": {"rois": ["a"], "timing": "block_end"}}
    messages = run(cpu, volumes[:12], (Event(10, 6.6, "task"),), signals=signals)
    first, last = (m["text"] for m in of_type(messages, "alert") if m["code"] == "no_feedback")
    assert "longer than feedback.settle_s" in first
    assert "ended with no value for the signal 's'" in last


def test_a_probability_follows_its_classification_at_once(cpu, hands, outcome, tmp_path):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    settings = {"classifier": {"model": tmp_path / "model.npz"}}
    settings["signals"] = {"p": {"kind": "probability", "label": "left_hand"}}
    _, messages = run_pipeline(cpu, hands[:25], settings, HAND_EVENTS, model=outcome.model)
    assert [m["type"] for m in messages[1:5]] == [
        "volume",
        "classification",
        "feedback",
        "activation",
    ]
    expected = [m["probabilities"]["left_hand"] for m in of_type(messages, "classification")]
    assert feedback(messages, "p") == feedback(messages, "p", "level") == expected
    assert "analysis_failed" not in codes(messages)
    settings["signals"]["p"]["label"] = "left"
    with pytest.raises(UserError, match="'left', which is no class"):
        load_study(validate(settings))


def test_denoising_follows_the_truth_and_leaves_silent_regions_silent(cpu):
    """A small version of the benchmark."""
    recipes = {"denoised": RECIPES["The same, and spikes"]}
    scores = score_run(cpu, 50, recipes, shape=(48, 48, 24))
    raw, denoised = scores[RAW], scores["denoised"]
    print(raw, denoised)
    assert denoised.correlation > max(raw.correlation + 0.1, 0.75)
    assert np.abs(denoised.silent_effects).mean() < np.abs(raw.silent_effects).mean() / 3
    assert np.abs(denoised.silent_effects).mean() < denoised.active_effect / 5
