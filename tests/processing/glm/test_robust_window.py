"""The live window by robust correlation."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import false_positives
from rtfmri.core.errors import UserError
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.analysis import MapKey
from rtfmri.processing.preprocess.mask import brain_mask
from tests.compute.backends import plugged_in, unfused
from tests.support import codes, of_type, run_pipeline, save_image, small_run

EVENTS = tuple(Event(onset, 12, "left_hand") for onset in range(6, 140, 24))
BURST = np.s_[6:18, 12:26, 10:19]
"""Voxels around the left hand's area."""
ROBUST = {"glm": {"window_volumes": 60, "window_method": "robust"}}


@pytest.fixture(scope="module")
def clean():
    return small_run(3, EVENTS, 70)


@pytest.fixture(scope="module")
def mask(clean, tmp_path_factory):
    """The part of the brain in and around the burst. The rest would only take time."""
    inside = np.zeros(clean[0].data.shape, bool)
    inside[:21, 9:29, 8:] = True
    inside &= brain_mask(clean[0].data)
    path = tmp_path_factory.mktemp("robust") / "mask.nii"
    return save_image(path, inside, clean[0].series.grid.affine)


def window_map(backend, volumes, mask, method):
    settings = {"glm": ROBUST["glm"] | {"window_method": method}, "preprocess": {"mask": mask}}
    pipeline, messages = run_pipeline(backend, volumes, settings, EVENTS)
    assert not codes(messages)
    assert of_type(messages, "activation")[0]["window"] == {"left_hand": None}
    return pipeline.maps[MapKey("left_hand", True)].values


def test_it_is_like_the_glm_until_a_burst_comes(cpu, clean, mask):
    random, spoiled = np.random.default_rng(0), list(clean)
    expected = window_map(cpu, clean, mask, "glm")
    assert np.corrcoef(window_map(cpu, clean, mask, "robust"), expected)[0, 1] > 0.95
    for index in range(40, 46):
        data = clean[index].data.copy("F")
        data[BURST] += random.normal(0, 140, data[BURST].shape)
        spoiled[index] = replace(clean[index], data=data)
    active = expected > 4
    plain, robust = (
        window_map(cpu, spoiled, mask, each)[active].mean() for each in ("glm", "robust")
    )
    assert plain < 0.7 * expected[active].mean()
    assert robust > 1.25 * plain


def test_a_gpu_gives_the_same_map(cpu, clean, mask):
    with plugged_in() as card:
        found = window_map(unfused(card), clean[:24], mask, "robust")
    np.testing.assert_allclose(found, window_map(cpu, clean[:24], mask, "robust"), atol=0.05)


@pytest.mark.slow
def test_false_positives_are_near_the_nominal_rate(cpu):
    ratio = false_positives.false_positive_ratio(cpu, false_positives.BLOCKS, 80, 0.3, robust=True)
    assert 0.5 < ratio < 2


def test_what_it_cannot_do_is_refused():
    with pytest.raises(UserError, match="needs window_volumes"):
        validate({"glm": {"window_method": "robust"}})
    study = validate({"glm": ROBUST["glm"] | {"contrasts": {"any": "left_hand; other"}}})
    with pytest.raises(UserError, match="'any' is an F contrast"):
        load_study(study, (*EVENTS, Event(0, 4, "other")))
