"""What every app must do, a lab's own included."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pygame
import pytest

from bci_apps.registry import make_app
from bci_apps.window import View, Window, draw_frame
from rtfmri.core.errors import UserError
from tests.bci_apps.drivers import Script

EXAMPLE = Path(__file__).parents[2] / "examples/app"
ODD = "<b>左手\0\n\u200b" + "very long " * 30


@pytest.fixture(autouse=True)
def example_installed(tmp_path, monkeypatch):
    """Register the example as pip would, from its own pyproject.toml."""
    groups = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    lines = [f"[{group}]\n{n} = {to}" for group in groups for n, to in groups[group].items()]
    info = tmp_path / "lights-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: lights\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)


def picture(runner, size=(640, 360)):
    screen = pygame.Surface(size)
    draw_frame(screen, runner)
    return pygame.surfarray.array3d(screen)


@pytest.mark.parametrize("name", ["cues", "pendulum", "keyboard", "thermometer", "lights"])
def test_an_app_draws_and_reports_through_two_runs(name):
    script = Script(make_app(name))
    script.wait(0.1)
    waiting = picture(script.runner)
    for _ in range(2):
        script.begin(events=[{"onset_s": 2, "duration_s": 30, "condition": ODD}])
        script.give("app_event", app="operator", name="question", data={"text": ODD})
        script.give("a_later_kind_of_message")
        for index in range(12):
            script.result(index, "right_hand")
            script.feedback(index, 0.7)
            script.wait(1)
        assert script.runner.notice is None
        assert not np.array_equal(picture(script.runner)[:, 40:], waiting[:, 40:])
        for size in ((1, 1), (300, 900), (2560, 1080)):
            picture(script.runner, size)
        script.give("run_end")
    assert sum(event == "shown" for event, _ in script.sent) == 24
    json.dumps(script.sent, allow_nan=False)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("pendulm", [], "Did you mean 'pendulum'"),
        ("lights", ["sur=1"], "Did you mean 'sure'"),
        ("lights", ["sure=very"], "sure should be a valid number"),
        ("keyboard", ["key_s=0"], "key_s should be greater"),
        ("keyboard", ["language=xx"], "no dictionary"),
        ("keyboard", ["aids"], "KEY=VALUE"),
        ("pendulum", ["left=right_hand"], "a class of its own"),
        ("thermometer", ["target=70"], "target should be less than or equal to 1"),
        ("cues", ["events=absent.tsv"], "absent.tsv"),
    ],
)
def test_wrong_options_are_named(name, options, cause):
    with pytest.raises(UserError, match=cause):
        make_app(name, options)


def test_options_are_converted():
    assert make_app("lights", ["sure=0.5"]).sure == 0.5


@pytest.mark.parametrize(("flip", "corner"), [((True, False), (-1, 0)), ((False, True), (0, -1))])
def test_the_picture_is_flipped(flip, corner):
    with Window("test", View(flip=flip)) as window:
        window.show(lambda screen: screen.set_at((0, 0), "white"))
        pixels = pygame.surfarray.array3d(pygame.display.get_surface())
    assert (pixels[corner].sum(), pixels[0, 0].sum()) == (765, 0)


@pytest.mark.parametrize(
    ("trigger", "key", "character"),
    [
        ("5", pygame.K_5, "5"),
        ("5", pygame.K_KP5, "5"),
        ("^", pygame.K_6, "^"),
        ("Space", pygame.K_SPACE, " "),
    ],
)
def test_the_trigger_key_is_noticed(trigger, key, character):
    with Window("test", View(trigger=trigger)) as window:
        pygame.event.post(pygame.Event(pygame.KEYDOWN, key=pygame.K_1, unicode="1"))
        assert not window.triggered()
        pygame.event.post(pygame.Event(pygame.KEYDOWN, key=key, unicode=character))
        assert window.triggered()


@pytest.mark.parametrize(
    ("view", "cause"), [(View(display=7), "no display 7"), (View(trigger="five"), "--trigger")]
)
def test_a_wrong_view_is_named(view, cause):
    with pytest.raises(UserError, match=cause), Window("test", view):
        pass
