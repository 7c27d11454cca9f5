"""Short versions of the closed-loop benchmark."""

import os
import re
import subprocess
import time
from collections import deque
from types import SimpleNamespace

import pytest

from bci_apps.cues import Cue
from bci_apps.pendulum import Dynamics
from rtfmri.core.errors import UserError
from simulator.games import make_game
from simulator.players import REACTION_S, Balancer, CueFollower
from tests.support import PATIENCE_S, command, of_type, only, recorded_messages, rtfmri


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def events(folder, name):
    found = of_type(recorded_messages(folder), "app_event")
    return [event["data"] for event in found if event["name"] == name]


def without_a_display():
    hidden = ("DISPLAY", "WAYLAND_DISPLAY")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    return environment | {"SDL_VIDEODRIVER": "x11"}


@pytest.mark.slow
def test_the_shortest_demo_closes_the_loop(tmp_path):
    """With this seed, the subject tries the limb that works in its only block."""
    options = ["--seconds", 40, "--seed", 2, "--out", tmp_path]
    said = rtfmri("demo", "thermometer", *options, env=without_a_display()).stdout
    assert "There is no display, so the demo runs headless" in said
    assert "Found how to raise the thermometer. Block by block: left hand" in said
    scenes = [event["scene"] for event in events(tmp_path / "run-002", "shown")]
    assert max(scene["level"] or 0 for scene in scenes) > 0.6


def test_the_virtual_subject_balances_the_pendulum_though_its_pushes_come_late():
    step_s, delay_s = 0.1, 5.0
    push_of = {"left_hand": -1, "rest": 0, "right_hand": 1}
    dynamics, player = Dynamics(7), Balancer(7)
    pushes = deque([0] * round(delay_s / step_s))
    for step in range(round(420 / step_s)):
        action = player.look(SimpleNamespace(angle=dynamics.angle, falls=0), step * step_s)
        pushes.append(push_of[action])
        fell_after_s = dynamics.step(pushes.popleft(), step_s)
        assert fell_after_s is None


@pytest.mark.slow
def test_the_pendulum_stands_twice_as_long_as_it_would_alone(tmp_path):
    done = rtfmri("demo", "--seconds", 140, "--seed", 7, "--out", tmp_path, env=without_a_display())
    assert "There is no display, so the demo runs headless" in done.stdout
    assert "without a fall" in done.stdout
    assert len(events(tmp_path / "run-001", "cue")) == 13
    scenes = [event["scene"] for event in events(tmp_path / "run-002", "shown")]
    assert scenes[-1]["standing_s"] > 139
    assert {scene["push"] for scene in scenes} == {-1, 0, 1}


@pytest.mark.slow
def test_the_virtual_subject_types_in_a_window(tmp_path):
    options = ["--text", "go on", "--speed", 200, "--seed", 7, "--out", tmp_path]
    done = rtfmri("demo", "keyboard", *options, env=os.environ | {"SDL_VIDEODRIVER": "dummy"})
    assert "headless" not in done.stdout
    assert "Typed 'GO ON'" in done.stdout
    assert events(tmp_path / "run-002", "typed")[-1]["text"].rstrip() == "GO ON"


@pytest.mark.slow
def test_the_virtual_subject_finds_out_how_to_raise_the_thermometer(tmp_path):
    options = ["--headless", "--seconds", 120, "--out", tmp_path]
    said = rtfmri("demo", "thermometer", *options).stdout
    assert re.search(r"Found how .*: right foot \d+%, right hand \d+%, left hand \d+%", said)
    scenes = [event["scene"] for event in events(tmp_path / "run-002", "shown")]
    assert all((scene["level"] is not None) == scene["regulating"] for scene in scenes)
    assert max(scene["level"] or 0 for scene in scenes) > 0.6


def test_the_virtual_subject_takes_time_to_react():
    player = CueFollower()
    done = [player.look(Cue("left_hand" if n >= 100 else "rest", 0), n / 100) for n in range(200)]
    assert done.index("left_hand") / 100 == pytest.approx(1 + REACTION_S, abs=0.011)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("keybord", None, "Did you mean 'keyboard'"),
        ("keyboard", "R2D2", "letters A to Z"),
        ("keyboard", " ", "letters A to Z"),
        ("pendulum", "HI", "--text is for the keyboard"),
    ],
)
def test_a_wrong_demo_is_refused(name, text, cause):
    with pytest.raises(UserError, match=cause):
        make_game(name, 0, text, None)


@pytest.mark.slow
def test_a_killed_demo_leaves_no_server_behind(tmp_path):
    arguments = command("demo", "--headless", "--speed", 2, "--out", tmp_path / "out")
    with subprocess.Popen(arguments, env=os.environ | {"TMPDIR": str(tmp_path)}) as demo:
        try:
            wait_for(
                lambda: any(b'"volume"' in log.read_bytes() for log in tmp_path.rglob("*.jsonl"))
            )
        finally:
            demo.kill()
    wait_for(lambda: b'"run_end"' in only(tmp_path, "*.jsonl").read_bytes())
    assert recorded_messages(tmp_path)[-1]["reason"] == "stopped"
