from dataclasses import replace

import numpy as np
import pytest

from rtfmri.core.image import as_image
from rtfmri.core.messages import encode
from rtfmri.core.results import EndReason, PluginOutput, ResultsReady, VolumeState
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.pipeline import Pipeline
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    as_messages,
    codes,
    indices,
    of_type,
    run_config,
    run_pipeline,
    sphere,
)


def changed(volumes, index, data):
    return [replace(v, data=as_image(data)) if v.index == index else v for v in volumes]


class Probe:
    name = "probe"

    def __init__(self, fail_at=None):
        self.maps, self.frames, self.fail_at = {}, [], fail_at

    def start(self, context):
        return ()

    def step(self, frame):
        if frame.index == self.fail_at:
            raise ZeroDivisionError("on purpose")
        self.frames.append(frame)
        return [PluginOutput(frame.index, "probe", {})]

    def end(self):
        return ()


@pytest.mark.parametrize("length", [1, 9, 25])
def test_cutting_the_run_short_changes_no_earlier_message(backend, volumes, length):
    settings = {"glm": {"window_volumes": 12, "motion_regressors": True}}
    _, whole = run_pipeline(backend, volumes, settings, SHORT_EVENTS)
    _, short = run_pipeline(backend, volumes[:length], settings, SHORT_EVENTS)
    shared = short.index(of_type(short, "activation")[-1]) + 1
    assert indices(short[:shared]) == list(range(length))
    assert short[:shared] == whole[:shared]


def test_skipped_volumes_are_counted_and_the_first_analysed_is_the_reference(backend, volumes):
    _, messages = run_pipeline(backend, volumes[:8], {"scanner": {"skip": 3}})
    assert indices(messages) == [3, 4, 5, 6, 7]
    assert of_type(messages, "volume")[0]["matrix"] == np.eye(4).tolist()
    assert (messages[-1]["received"], messages[-1]["skipped"], messages[-1]["analysed"]) == (
        8,
        3,
        5,
    )


def test_fd_and_dvars_follow_their_definitions(backend, volumes):
    probe = Probe()
    pipeline, messages = run_pipeline(backend, volumes[:10], analyses=[probe])
    results = of_type(messages, "volume")
    steps = np.abs(np.diff([message["motion"] for message in results], axis=0))
    brain = np.array(
        [frame.realigned.ravel("F")[pipeline.space.mask_indices] for frame in probe.frames]
    )
    dvars = np.sqrt(np.mean(np.diff(1000 * brain / np.median(brain[0]), axis=0) ** 2, axis=1))
    np.testing.assert_allclose([m["fd"] for m in results], [0, *steps @ [1, 1, 1, 50, 50, 50]])
    np.testing.assert_allclose([m["dvars"] for m in results], [0, *dvars], rtol=1e-4)


def test_a_move_between_the_first_two_volumes_shows_at_once(backend, volumes):
    run = changed(volumes[:2], 1, np.roll(volumes[1].data, 1, axis=0))
    _, messages = run_pipeline(backend, run)
    assert of_type(messages, "volume")[1]["motion"][0] == pytest.approx(-5.28, abs=0.1)
    assert codes(messages) == ["head_motion"]


@pytest.mark.parametrize("index", [0, 20])
@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_an_empty_volume_is_flagged_and_leaves_the_maps_alone(backend, volumes, index, value):
    spoiled = changed(volumes, index, np.full(volumes[0].data.shape, value))
    pipeline, messages = run_pipeline(backend, spoiled, events=SHORT_EVENTS)
    without, _ = run_pipeline(backend, volumes[:index] + volumes[index + 1 :], events=SHORT_EVENTS)
    assert [m["usable"] for m in of_type(messages, "volume")] == [n != index for n in range(40)]
    assert codes(messages) == ["volume_unusable"]
    assert all(map(encode, messages))
    key = ("left_hand", False)
    np.testing.assert_array_equal(pipeline.maps[key].values, without.maps[key].values)


def test_a_half_written_volume_is_flagged(backend, volumes):
    half = volumes[2].data * (np.arange(20) < 10)
    _, messages = run_pipeline(backend, changed(volumes[:4], 2, half))
    assert [message["usable"] for message in of_type(messages, "volume")] == [
        True,
        True,
        False,
        True,
    ]


def test_a_run_of_mostly_unusable_volumes_ends_in_an_error(backend, volumes):
    noise = np.random.default_rng(0).uniform(0, 900, volumes[0].data.shape)
    _, messages = run_pipeline(backend, changed(volumes[:3], 0, noise))
    assert codes(messages) == ["volume_unusable"] * 2 + ["run_unusable"]


def test_one_volume_repeated_shows_no_motion_and_no_activation(backend, volumes):
    run = [replace(volumes[0], index=index) for index in range(30)]
    pipeline, messages = run_pipeline(backend, run, events=SHORT_EVENTS)
    assert not np.any([message["motion"] for message in of_type(messages, "volume")])
    assert not pipeline.maps["left_hand", False].values.any()


def test_a_background_of_nan_is_as_good_as_one_of_zeros(backend, volumes):
    head = volumes[0].data > 100
    zeros, nans = (
        run_pipeline(
            backend, [replace(v, data=as_image(np.where(head, v.data, x))) for v in volumes[:5]]
        )[1]
        for x in (0, np.nan)
    )
    assert nans == zeros


def test_a_failing_analysis_is_switched_off_and_the_rest_go_on(backend, volumes):
    failing, sound = Probe(fail_at=2), Probe()
    _, messages = run_pipeline(backend, volumes[:6], analyses=[failing, sound])
    assert (len(failing.frames), len(sound.frames), len(indices(messages))) == (2, 6, 6)
    (alert,) = of_type(messages, "alert")
    assert (alert["code"], alert["index"]) == ("analysis_failed", 2)
    assert "on purpose" in alert["text"]


def test_the_volume_message_goes_out_before_any_analysis_runs(backend, volumes):
    probe, sent = Probe(), []
    pipeline = Pipeline(run_config(), backend, volumes[0].series, [probe])
    pipeline.step(volumes[0], lambda result: sent.append((result.TYPE, len(probe.frames))))
    assert sent == [("volume", 0), ("analysis", 1)]


def test_results_are_called_ready_after_the_classification_and_before_the_maps(
    backend, hands, outcome
):
    settings = {"rois": {"a": sphere()}, "signals": {"p": {"kind": "probability", "label": "rest"}}}
    study = load_study(validate(settings | {"calibration": {"runs": [2]}}), HAND_EVENTS)
    config = study.run_config(resources=replace(study.resources, model=outcome.model))
    pipeline, sent = Pipeline(config, backend, hands[0].series), []
    result = pipeline.step(hands[0], lambda each: sent.append(each.TYPE), sent.append)
    ready = ResultsReady(0, frozenset())
    assert sent[-4:] == ["classification", "feedback", ready, "activation"]
    assert [part.TYPE for part in result.parts] == [each for each in sent if each != ready]
    assert result.quality.state is VolumeState.USABLE


@pytest.mark.parametrize("spoiled", [False, True])
def test_a_caller_may_use_one_buffer_for_every_volume(backend, volumes, spoiled):
    run = volumes[:12]
    if spoiled:  # These voxels take their values from the last good volume.
        run = changed(run, 6, run[6].data.copy())
        run[6].data[20, 18:22, 10] = np.nan
    kept, expected = run_pipeline(backend, run, events=SHORT_EVENTS)
    buffer = np.empty_like(run[0].data)
    pipeline = Pipeline(kept.config, backend, run[0].series)
    results = pipeline.start()
    for volume in run:
        buffer[:] = volume.data
        results += pipeline.step(replace(volume, data=buffer)).parts
    buffer[:] = 0
    np.testing.assert_array_equal(pipeline.space.reference.data, run[0].data)
    assert as_messages(results + pipeline.end(EndReason.COMPLETE)) == expected


def test_without_a_tr_there_is_motion_but_no_glm(backend, volumes):
    series = replace(volumes[0].series, tr_s=None)
    run = [replace(volume, series=series) for volume in volumes[:3]]
    _, messages = run_pipeline(backend, run, events=SHORT_EVENTS)
    assert indices(messages) == [0, 1, 2]
    assert "--tr" in of_type(messages, "alert")[0]["text"]


def test_a_set_tr_wins_and_slice_times_beyond_it_are_dropped(backend, volumes):
    _, messages = run_pipeline(backend, volumes[:1], {"scanner": {"tr_s": 1.0}})
    assert (messages[0]["tr"], messages[0]["slice_times"]) == (1.0, None)
    assert codes(messages) == ["header", "header"]
