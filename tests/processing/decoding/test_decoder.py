from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from rtfmri.core.image import Grid, Volume, as_image
from rtfmri.core.timeline import Event, condition_at
from rtfmri.processing.decoding.analysis import ClassifierAnalysis
from rtfmri.processing.decoding.decoder import RecentScores, TemporalDecision
from tests.support import accuracy, codes, numbers, of_type, run_pipeline, small_run

FREE = (
    Event(12, 14, "right_hand"),
    Event(26, 10, "left_hand"),
    Event(52, 16, "left_hand"),
    Event(80, 12, "right_hand"),
)


@pytest.fixture(scope="module")
def free():
    return small_run(3, FREE, 55)


def test_each_volume_is_classified_before_the_glm_runs(backend, outcome, free):
    _, messages = run_pipeline(backend, free, events=FREE, model=outcome.model)
    assert messages[0]["classes"] == ["rest", "left_hand", "right_hand"]
    assert [m["type"] for m in messages[1:-1]] == ["volume", "classification", "activation"] * 55
    for result in of_type(messages, "classification"):
        shares = result["probabilities"]
        assert sum(shares.values()) == pytest.approx(1)
        assert result["label"] == max(shares, key=shares.get)
    assert accuracy(messages, FREE) > 0.85
    _, shorter = run_pipeline(backend, free[:20], events=FREE, model=outcome.model)
    assert numbers(shorter) == numbers(messages)[:60]


def test_live_use_sees_the_features_that_training_saw(backend, outcome, hands, collected):
    model = outcome.model
    _, messages = run_pipeline(backend, hands[:40], model=model)
    decision = TemporalDecision(model.classes, model.params, model.network, model.taps, 2.0)
    expected = [decision.step(model.network.weights @ row) for row in collected[1].features[:40]]
    live = [list(m["probabilities"].values()) for m in of_type(messages, "classification")]
    np.testing.assert_allclose(live, expected, atol=1e-3)


def test_features_are_percent_change_from_the_running_mean(collected, hands):
    """The head hardly moves in the first volumes, so this slow version leaves realignment out."""
    layout, examples = collected
    sigma = 4 / np.sqrt(8 * np.log(2)) / layout.reference.grid.voxel_mm
    smoothed = [ndimage.gaussian_filter(volume.data, sigma) for volume in hands[:3]]
    values = np.array([image.ravel(order="F")[layout.mask_indices] for image in smoothed])
    expected = 100 * (values[2] / values.mean(axis=0) - 1)
    errors = (examples.features[2] - expected)[values[2] > 300]
    assert errors.std() < 0.2 * expected[values[2] > 300].std()


@pytest.mark.parametrize("shape", [(40, 40, 20), (48, 44, 24)])
def test_a_model_works_on_a_later_day(backend, outcome, shape):
    """The head lies elsewhere, the slab has moved, and the gain, axis order and voxels differ."""
    pose, slab = [9, -14, 11, 0.1, -0.06, 0.08], [4, -8, 18, 0.02, 0.05, -0.04]
    later = small_run(4, FREE, 55, shape=shape, pose=pose, slab=slab)
    grid = later[0].series.grid
    turned = Grid(np.take(shape, [1, 0, 2]), grid.affine[:, [1, 0, 2, 3]])
    series = replace(later[0].series, grid=turned)
    later = [Volume(series, v.index, as_image(0.3 * v.data.transpose(1, 0, 2))) for v in later]
    _, messages = run_pipeline(backend, later, model=outcome.model)
    assert codes(messages) == []
    assert accuracy(messages, FREE) > 0.75  # Always naming rest gives 0.5.


def test_a_class_that_is_held_for_minutes_is_not_forgotten(backend, outcome):
    held = (Event(10, 130, "left_hand"),)
    _, messages = run_pipeline(backend, small_run(5, held, 95), model=outcome.model)
    assert accuracy(messages, held) > 0.92


def test_a_slab_that_misses_the_weights_is_refused(backend, outcome):
    low = small_run(6, FREE, 3, slab=[0, 0, -42, 0, 0, 0])
    _, messages = run_pipeline(backend, low, model=outcome.model)
    (error,) = of_type(messages, "alert")
    assert "The slab covers only" in error["text"]
    assert not of_type(messages, "classification")


def test_another_tr_is_warned_of(backend, outcome):
    _, messages = run_pipeline(backend, small_run(6, FREE, 2, tr_s=1.0), model=outcome.model)
    assert codes(messages) == ["model_tr"]


def test_at_a_short_tr_each_tap_averages_a_second(outcome):
    recent = RecentScores(2, outcome.model.params.model_copy(update={"tr_s": 0.5}), 0.5)
    means = [recent.add(np.array([float(n)])) for n in range(1, 6)]
    assert means[0].tolist() == [[1], [1]]
    assert means[-1].tolist() == [[4.5], [2.5]]


def test_anything_that_gives_probabilities_can_decode(backend, outcome, collected, hands):
    """Here scikit-learn's discriminant stands in for the network, on the same features."""
    examples = collected[1]
    cued = [condition_at(examples.events, 2.0 * index + 1 - 5) for index in examples.indices]
    classes = [outcome.model.classes.index(name) for name in cued]
    fitted = LinearDiscriminantAnalysis().fit(examples.features, classes)

    class Discriminant:
        def __init__(self, model, backend, tr_s):
            pass

        def probabilities(self, features):
            return fitted.predict_proba(backend.download(features)[None])[0]

        def voxel_importance(self):
            return np.square(fitted.coef_).sum(axis=0)

    analyses = [ClassifierAnalysis(outcome.model, Discriminant)]
    _, messages = run_pipeline(backend, hands[:30], analyses=analyses, model=outcome.model)
    live = [list(m["probabilities"].values()) for m in of_type(messages, "classification")]
    np.testing.assert_allclose(live, fitted.predict_proba(examples.features[:30]), atol=0.01)
