"""Whatever reads a timeline must not care when an event became known, if it was known in time."""

import numpy as np
import pytest

from rtfmri.core.timeline import Event, Timeline, VolumeEntry
from rtfmri.inputs.study.blocks import Blocks
from rtfmri.inputs.study.schema.feedback import DenoiseSettings
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.processing.confounds import feedback_confounds, glm_confounds
from rtfmri.processing.glm.design import Design

TR_S, LENGTH = 2.0, 40
FIRST, LATER = Event(6, 10, "tap"), Event(40, 12, "tap")


def test_an_event_added_during_the_run_counts_as_one_from_a_file_does():
    early, late = Timeline(TR_S, [FIRST, LATER]), Timeline(TR_S, [FIRST])
    designs = [Design(each, GlmSettings(derivative=True), np.ones(1)) for each in (early, late)]
    blocks = [Blocks(each, ["rest"], settle_s=6) for each in (early, late)]
    for index in range(LENGTH):
        if index == 15:
            late.add_event(LATER)
        np.testing.assert_array_equal(designs[0].rows(index), designs[1].rows(index))
        assert blocks[0].position(index) == blocks[1].position(index)
    assert designs[1].rows(26)[0, 0] > 1
    assert late.condition_of(22) == "tap"


@pytest.mark.parametrize(
    ("index", "lag_s", "expected"), [(2, 0, "rest"), (3, 0, "a"), (5, 0, "b"), (5, 4, "a")]
)
def test_a_volumes_condition_is_the_latest_to_have_begun_by_its_middle(index, lag_s, expected):
    timeline = Timeline(TR_S, [Event(10, 4, "b"), Event(6, 10, "a")])
    assert timeline.condition_of(index, lag_s) == expected


def test_the_glm_and_the_feedback_take_their_motion_from_the_same_volumes():
    motion = np.random.default_rng(0).normal(size=(4, 6))
    timeline = Timeline(TR_S)
    for index, row in enumerate(motion):
        timeline.add_volume(VolumeEntry(index, row, 1000))
    glm = glm_confounds(timeline, GlmSettings(drift_order=0, motion_regressors=True), None)
    feedback = feedback_confounds(timeline, DenoiseSettings(motion_terms=24), first=1)
    in_mm = motion * [1, 1, 1, 50, 50, 50]
    for index in (1, 2, 3):
        offset, step = in_mm[index] - in_mm[1], in_mm[index] - in_mm[max(index - 1, 1)]
        np.testing.assert_allclose(glm.row(index), [1, *motion[index]])
        np.testing.assert_allclose(feedback.row(index), [*offset, *step, *offset**2, *step**2])
