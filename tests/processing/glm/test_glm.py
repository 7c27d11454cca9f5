"""The GLM's settings, through the pipeline, on a phantom whose signal is known."""

from dataclasses import replace

import numpy as np
from scipy import stats

from rtfmri.core.image import Volume, as_image
from rtfmri.core.timeline import Event
from tests.support import SHORT_EVENTS, codes, of_type, run_pipeline

SPOT = np.s_[10:13, 18:21, 14]
UNSMOOTHED = {"smooth_fwhm_mm": 0.0}


def with_signal(template, course, series=None):
    random, volumes = np.random.default_rng(0), []
    for index, level in enumerate(course):
        data = template.data + random.normal(0, 8, template.data.shape)
        data[SPOT] += level
        volumes.append(Volume(series or template.series, index, as_image(data)))
    return volumes


def spot_z(pipeline, name, window=False):
    return pipeline.maps[name, window].image().data[SPOT].mean()


def brief_responses(events, times_s):
    since_s = np.subtract.outer(times_s, [event.onset_s + 0.25 for event in events])
    return (stats.gamma.pdf(since_s, 6) - stats.gamma.pdf(since_s, 16) / 6).sum(axis=1)


def test_slice_times_and_skipped_volumes_keep_the_design_aligned(backend, volumes):
    events = tuple(Event(onset, 0.5, "flash") for onset in np.arange(5, 230, 13.7))
    series = replace(volumes[0].series, tr_s=4.0, slice_times_s=tuple([0.0] * 14 + [3.9] * 6))
    run = with_signal(volumes[0], 400 * brief_responses(events, 4 * np.arange(60) + 3.9), series)
    timed, untimed = (
        run_pipeline(
            backend,
            run,
            {"scanner": {"skip": 3}, "preprocess": UNSMOOTHED, "glm": {"slice_timing": timing}},
            events,
        )[0]
        for timing in (True, False)
    )
    assert spot_z(timed, "flash") > 10 > spot_z(untimed, "flash") + 3


def test_the_window_forgets_an_activation_that_has_ceased(backend, volumes):
    events = tuple(Event(onset, 0.5, "flash") for onset in np.arange(5, 240, 13.7))
    times_s = 2 * np.arange(120) + volumes[0].series.slice_times_s[14]
    run = with_signal(volumes[0], 300 * brief_responses(events[:8], times_s))
    settings = {"preprocess": UNSMOOTHED, "glm": {"window_volumes": 40}}
    early, late = (run_pipeline(backend, run[:n], settings, events)[0] for n in (55, 120))
    assert spot_z(early, "flash", window=True) > 5
    assert abs(spot_z(late, "flash", window=True)) < 1 < 4 < spot_z(late, "flash")


def test_t_and_f_contrasts_find_the_hands_in_the_opposite_hemispheres(backend, volumes):
    contrasts = {"hands": "left_hand - right_hand", "either": "left_hand; right_hand"}
    settings = {"glm": {"contrasts": contrasts, "derivative": True}}
    pipeline, messages = run_pipeline(backend, volumes, settings, SHORT_EVENTS)
    hands, either = (pipeline.maps[name, False].image() for name in contrasts)
    right, left = (
        tuple((hands.grid.inverse @ [x, -22, 56, 1])[:3].round().astype(int)) for x in (38, -38)
    )
    assert hands.data[right] > 3 > -3 > hands.data[left]
    assert min(either.data[right], either.data[left]) > 3

    activations = of_type(messages, "activation")
    assert [message["index"] for message in activations] == list(range(40))
    assert activations[10]["contrasts"] == {"hands": None, "either": None}
    assert activations[-1]["contrasts"]["hands"]["peak_z"] == hands.data.max()
    assert activations[-1]["contrasts"]["hands"]["active_voxels"] == (hands.data > 3.09).sum()


def test_motion_regressors_absorb_a_signal_that_follows_motion(backend, volumes):
    events = (Event(20, 20, "task"), Event(60, 20, "task"))
    nods = [int(any(5 <= 2 * n - e.onset_s < 25 for e in events)) for n in range(50)]
    run = [
        replace(volume, data=as_image(np.roll(volume.data, nod, axis=1)))
        for volume, nod in zip(with_signal(volumes[0], 60 * np.array(nods)), nods, strict=True)
    ]
    plain, cleaned = (
        run_pipeline(
            backend, run, {"preprocess": UNSMOOTHED, "glm": {"motion_regressors": on}}, events
        )[0]
        for on in (False, True)
    )
    assert spot_z(plain, "task") > 5 > 1.5 > abs(spot_z(cleaned, "task"))


def test_events_after_the_run_are_reported_at_its_start_and_its_end(backend, volumes):
    events = (*SHORT_EVENTS, Event(30000, 10, "in milliseconds"))
    pipeline, messages = run_pipeline(backend, volumes, {"scanner": {"volumes": 40}}, events)
    assert codes(messages) == ["events_beyond_run", "contrast_not_estimable"]
    assert {key.contrast for key in pipeline.maps} == {"left_hand", "right_hand"}
