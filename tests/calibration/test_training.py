from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from sklearn import metrics

from benchmarks.closed_loop import shuffled
from calibration import verdict
from calibration.cross_validation import score
from calibration.labels import conditions_at
from calibration.report import class_weights, report_html
from calibration.training import train
from rtfmri.core.model import model_bytes, read_model
from simulator.head_motion import NOD, move_head, shift, together
from simulator.paradigm import AREAS
from tests.support import HAND_EVENTS, accuracy, collect, run_pipeline


def retrain(collected, kind="softmax", **changes):
    feature_space, examples = collected
    feature_space = replace(
        feature_space, params=feature_space.params.model_copy(update={"kind": kind})
    )
    return train(feature_space, [replace(examples, **changes)])


def test_the_weights_lie_in_the_hand_areas(outcome):
    assert outcome.overall.accuracy > 0.8
    assert verdict.warnings(outcome) == []
    model = outcome.model
    for name, weights in zip(model.classes[1:], class_weights(outcome)[1:], strict=True):
        peak_mm = model.reference.grid.world(model.mask_indices[[weights.argmax()]])[:, 0]
        assert np.linalg.norm(peak_mm - AREAS[name].centre_mm) < 10


@pytest.mark.parametrize("kind", ["softmax", "hidden", "svm"])
@pytest.mark.parametrize("conditions", [1, 2])
def test_each_kind_works_from_its_file(backend, collected, hands, tmp_path, kind, conditions):
    events = [event for event in HAND_EVENTS if conditions == 2 or event.condition == "right_hand"]
    result = retrain(collected, kind, events=tuple(events))
    assert result.overall.accuracy > 0.8
    assert "Calibration report" in report_html(result)
    (tmp_path / "model").write_bytes(model_bytes(result.model))
    _, messages = run_pipeline(backend, hands[:50], model=read_model(tmp_path / "model"))
    assert accuracy(messages, events) > 0.9


@pytest.mark.slow
def test_shuffled_labels_give_chance_and_the_report_says_so(collected):
    results = [retrain(collected, events=tuple(shuffled(seed, HAND_EVENTS))) for seed in range(5)]
    balanced = [result.overall.balanced_accuracy for result in results]
    assert np.mean(balanced) == pytest.approx(1 / 3, abs=0.07)
    for result in results:
        assert not verdict.announcement(result).above_chance
        assert "no better than chance" in report_html(result)


def test_finding_rest_does_not_hide_that_conditions_are_alike(collected):
    events = []
    for name in ("left_hand", "right_hand"):
        blocks = [event for event in HAND_EVENTS if event.condition == name]
        events += [replace(e, condition=new) for e, new in zip(blocks, "abab", strict=True)]
    result = retrain(collected, events=tuple(events))
    assert "no better than chance" in verdict.warnings(result)[0].text
    assert not verdict.announcement(result).above_chance


@pytest.mark.parametrize("habit", ["leans", "shakes"])
def test_a_head_that_moves_with_the_task_is_warned_of(collected, habit):
    examples = collected[1]
    cued = np.array(conditions_at(HAND_EVENTS, 2.0 * examples.indices + 1, 2.0))
    motion = examples.motion.copy()
    if habit == "leans":
        motion[:, 0] += 0.2 * (cued == "right_hand") - 0.2 * (cued == "left_hand")
    else:
        motion[:, 2] += (cued != "rest") * np.random.default_rng(0).normal(0, 0.4, len(cued))
    result = retrain(collected, motion=motion)
    assert [alert.code for alert in verdict.warnings(result)] == ["motion_predicts_class"]
    assert "Head motion alone predicts the class" in report_html(result)


@pytest.mark.slow
def test_a_movement_too_slight_to_explain_a_good_model_is_not_warned_of(collected):
    examples = collected[1]
    cued = np.array(conditions_at(HAND_EVENTS, 2.0 * examples.indices + 1, 2.0))
    motion = examples.motion.copy()
    motion[:, 0] += 0.05 * (cued == "right_hand") - 0.05 * (cued == "left_hand")
    result = retrain(collected, motion=motion)
    assert any(check.from_motion.above_chance for check in result.motion)
    assert verdict.warnings(result) == []


@pytest.mark.slow
def test_a_slight_movement_that_explains_the_model_is_warned_of(collected):
    """The voxels hold only noise, and what follows the head."""
    examples, random = collected[1], np.random.default_rng(0)
    cued = np.array(conditions_at(HAND_EVENTS, 2.0 * examples.indices + 1, 2.0))
    motion = random.normal(0, 0.01, examples.motion.shape) * [1, 1, 1, 0, 0, 0]
    motion[:, 0] += 0.05 * (cued == "right_hand") - 0.05 * (cued == "left_hand")
    features = random.standard_normal(examples.features.shape, np.float32)
    features[:, :200] += 20 * motion[:, :1]
    result = retrain(collected, motion=motion, features=features)
    (alert,) = [each for each in verdict.warnings(result) if each.code == "motion_predicts_class"]
    assert "It has probably learned movement" in alert.text
    assert "whether a volume is of that class or not, so that chance is 50%" in alert.text
    assert "chance among 3 classes is 33%" in verdict.headline(result)


@pytest.mark.slow
def test_a_run_with_too_few_still_volumes_is_trained_on_whole_and_says_so(collected):
    examples = collected[1]
    cued = np.array(conditions_at(HAND_EVENTS, 2.0 * examples.indices + 1 - 5, 2.0))
    result = retrain(collected, held=cued == "left_hand")
    assert result.overall.confusions.sum() == len(cued)
    assert [alert.code for alert in verdict.warnings(result)] == ["calibration_moved"]


@pytest.mark.slow
def test_held_volumes_have_no_effect_on_the_model(collected):
    examples = collected[1]
    held = examples.indices % 25 == 7
    spoilt = examples.features + 50 * held[:, None].astype(np.float32)
    result = retrain(collected, held=held, features=spoilt)
    assert model_bytes(result.model) == model_bytes(retrain(collected, held=held).model)
    assert "5 of 125 volumes were left out for head motion" in verdict.summary(result)[1]
    assert "5 of 125 volumes were left out for head motion" in report_html(result)


def test_only_gross_movement_is_kept_out_of_training(backend, hands):
    path = together(shift(9.7, 2 * NOD), shift(19.7, 5 * NOD))
    _, examples = collect(backend, list(move_head(hands[:14], path)), HAND_EVENTS)
    assert examples.indices[examples.held].tolist() == [10, 11]


def test_scores_agree_with_scikit_learn_and_p_values_are_valid():
    rng, blocks, small = np.random.default_rng(0), np.repeat(np.arange(18), 10), 0
    truth = blocks % 3
    for _ in range(200):
        # Guesses that persist would fool a test that takes volumes to be independent.
        predicted = np.repeat(rng.integers(0, 3, 12), 15)
        found = score(truth, predicted, blocks)
        small += found.p <= 0.1
    assert 6 <= small <= 32
    np.testing.assert_array_equal(found.confusions, metrics.confusion_matrix(truth, predicted))
    assert found.balanced_accuracy == pytest.approx(
        metrics.balanced_accuracy_score(truth, predicted)
    )


def test_class_names_stay_text_in_the_report(collected):
    names = {"left_hand": '<script>alert("x")</script>', "right_hand": "左手 & {{ 1 + 1 }}"}
    events = tuple(replace(event, condition=names[event.condition]) for event in HAND_EVENTS)
    page, tags, texts = HTMLParser(), set(), []
    page.handle_starttag = lambda tag, attributes: tags.add(tag)
    page.handle_data = lambda text: texts.append(text.strip())
    page.feed(report_html(retrain(collected, events=events)))
    assert "img" in tags
    assert "script" not in tags
    assert set(names.values()) <= set(texts)
