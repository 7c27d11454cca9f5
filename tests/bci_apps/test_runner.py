from dataclasses import asdict

import pytest

from bci_apps.cues import Cues
from bci_apps.pendulum import Pendulum
from rtfmri.core.timeline import Event
from tests.bci_apps.drivers import Keys, Script

EVENTS = [asdict(Event(4, 3, "left_hand")), asdict(Event(7, 2, "right_hand"))]


@pytest.fixture
def script():
    """A pendulum that has had three results on time."""
    script = Script(Pendulum(seed=0))
    script.begin()
    for index in range(3):
        script.result(index, "rest")
        script.wait(1)
    return script


def test_the_pendulum_stands_still_without_fresh_results(script):
    app = script.runner.app
    assert app.result.index == 2
    script.wait(2)
    scene = app.scene
    script.wait(20)
    assert (app.result, app.scene) == (None, scene)
    assert script.runner.notice == "Paused until fresh results come"
    assert [data["index"] for name, data in script.sent if name == "shown"] == [0, 1, 2]


def test_a_burst_after_a_stalled_export_is_not_acted_on(script):
    script.wait(20)
    acted = []
    for index in range(3, 26):
        script.result(index, "left_hand")
        if script.runner.app.result:
            acted.append(index)
        script.wait(0.1)
    assert acted[0] >= 22
    assert acted[-1] == 25


def test_a_result_that_was_long_on_its_way_is_not_acted_on():
    script = Script(Pendulum())
    script.begin()
    script.result(0, "left_hand", age_s=10)
    assert script.runner.app.result is None


def test_a_scanner_that_paused_is_followed_again(script):
    script.wait(20)
    for index in range(3, 7):
        script.result(index, "left_hand")
        script.wait(1)
    assert script.runner.app.result.index == 6


def test_a_lost_connection_shows_and_drops_the_result(script):
    script.trouble = "Connection lost"
    script.wait(0.1)
    assert (script.runner.notice, script.runner.app.result) == ("Connection lost", None)


@pytest.mark.parametrize(
    ("start", "notice"),
    [
        (
            {"classes": ["rest", "left_hand"]},
            "The model has no class 'right_hand', only rest, left_hand",
        ),
        ({"classes": []}, "The server has no model"),
        ({"classes": [], "role": "calibration"}, "Waiting for the calibration"),
    ],
)
def test_a_run_that_lacks_a_class_is_explained(start, notice):
    script = Script(Pendulum())
    script.begin(**start)
    script.result(0, "left_hand")
    assert (script.runner.notice, script.runner.app.result) == (notice, None)


def cue_times(script):
    return [(data["condition"], data["time_s"]) for name, data in script.sent if name == "cue"]


def test_cues_count_from_the_first_trigger_and_go_on_without_the_server():
    script = Script(Cues(), on_trigger=True)
    script.wait(5)
    assert script.runner.notice == "Waiting for the trigger"
    for second in range(10):
        script.runner.trigger(script.now_s)
        script.wait(1)
        if second == 1:
            assert script.sent == []  # The server would not yet have recorded it.
            script.begin(events=EVENTS)
            script.trouble = "Connection lost"
    assert script.sent[0] == ("trigger", {"time_s": 0})
    names, times_s = zip(*cue_times(script), strict=True)
    assert names == ("rest", "left_hand", "right_hand", "rest")
    assert times_s == pytest.approx([0, 4, 7, 9], abs=0.11)


def test_pulses_after_the_servers_run_has_ended_start_nothing():
    script = Script(Cues(), on_trigger=True)
    script.runner.trigger(0)
    script.begin()
    script.give("run_end")
    script.runner.trigger(1)
    assert not script.runner.running
    script.runner.trigger(30)
    assert script.runner.running


@pytest.mark.parametrize("on_trigger", [False, True])
def test_an_app_that_joins_late_finds_the_runs_time(on_trigger):
    """The run began 30 s ago, and each volume takes 0.4 s to come."""
    script = Script(Cues(), on_trigger=on_trigger)
    script.give("run_start", 28.6, tr=1.0, classes=[], events=EVENTS)
    script.give("volume", 0.6, index=28)
    script.runner.trigger(0.0)
    script.wait(1)
    assert script.runner.app.time_s == pytest.approx(31 if on_trigger else 30.6)


@pytest.mark.parametrize("lag_s", [3.0, 6.0])
def test_practice_delays_the_keys_as_the_blood_would(lag_s):
    app = Pendulum()
    keys = Keys(app, lag_s)
    keys.hold(None, 3)
    keys.hold("left", until=lambda: app.scene.push == -1)
    assert keys.now_s - 3 == pytest.approx(lag_s + 1.5, abs=0.6)


@pytest.mark.parametrize("server_died", [False, True])
def test_a_trigger_after_an_aborted_scan_starts_afresh(server_died):
    script = Script(Cues(), on_trigger=True)
    script.runner.trigger(0)
    script.begin(events=EVENTS)
    script.wait(20)
    script.runner.trigger(script.now_s)
    script.wait(1.5)
    if not server_died:
        script.give("run_end")
    script.begin(events=EVENTS)
    script.wait(4)
    assert script.runner.app.time_s == pytest.approx(5.5)
    assert (script.runner.app.scene.condition, script.runner.runs_ended) == ("left_hand", 0)
    assert [name for name, _ in script.sent].count("trigger") == 2


def test_a_calibration_that_must_be_repeated_is_not_counted():
    script = Script(Cues())
    for code, ended in (("calibration_repeats", 0), ("calibration_short", 1)):
        script.begin()
        script.give("alert", code=code)
        script.give("run_end")
        assert script.runner.runs_ended == ended
