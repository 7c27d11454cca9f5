import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

from rtfmri.core.timeline import Event, Timeline, VolumeEntry
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.processing.glm.design import Design

TR_S, LENGTH = 1.5, 150
EVENTS = (
    Event(-6, 12, "block"),
    Event(60.3, 40, "block", 2.0),
    *(Event(onset, 0.8, "brief") for onset in (20, 23.5, 111, 170.2)),
    *(Event(onset, 0, "instant") for onset in (33, 140.7)),
)


def ours(settings, offset_s=0.0):
    timeline = Timeline(TR_S, EVENTS, length=LENGTH)
    for index in range(LENGTH):
        timeline.add_volume(VolumeEntry(index, np.arange(6.0), 1000))
    design = Design(timeline, settings, np.array([9.0, offset_s]))
    return np.array([design.rows(index)[1] for index in range(LENGTH)])


def nilearns(offset_s=0.0, oversampling=300, **options):
    table = pd.DataFrame(
        [(e.onset_s, e.duration_s or 0.01, e.condition, e.modulation) for e in EVENTS],
        columns=["onset", "duration", "trial_type", "modulation"],
    )
    times_s = np.arange(LENGTH) * TR_S + offset_s
    design = make_first_level_design_matrix(times_s, table, oversampling=oversampling, **options)
    return design.to_numpy()


def assert_same_span(first, second, tolerance):
    assert first.shape == second.shape
    left = second - first @ np.linalg.lstsq(first, second)[0]
    assert (np.linalg.norm(left, axis=0) < tolerance * np.linalg.norm(second, axis=0)).all()


@pytest.mark.parametrize("hrf", ["spm", "glover"])
@pytest.mark.parametrize("offset_s", [0.0, 1.2])
def test_responses_equal_nilearns(hrf, offset_s):
    mine, theirs = ours(GlmSettings(hrf=hrf), offset_s), nilearns(offset_s, hrf_model=hrf)
    np.testing.assert_allclose(mine[:, :2], theirs[:, :2], atol=0.01)
    assert np.corrcoef(mine[:, 2], theirs[:, 2])[0, 1] > 0.995


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        (GlmSettings(), {"drift_model": "polynomial", "drift_order": 3}),
        (GlmSettings(high_pass_s=64.0), {"drift_model": "cosine", "high_pass": 1 / 64}),
    ],
)
def test_drift_spans_nilearns(settings, options):
    theirs = nilearns(oversampling=5, **options)  # Only the responses need a fine one.
    assert_same_span(ours(settings)[:, 3:], theirs[:, 3:], 1e-8)


def test_derivatives_span_nilearns_and_motion_comes_last():
    mine = ours(GlmSettings(derivative=True, motion_regressors=True))
    assert_same_span(mine[:, [0, 1, 3, 4]], nilearns(hrf_model="spm + derivative")[:, :4], 0.05)
    assert (mine[:, -6:] == np.arange(6)).all()
