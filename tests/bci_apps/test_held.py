"""No app acts on a classification that is held, and the person is asked to keep still."""

import pytest

from bci_apps import App
from bci_apps.keyboard.app import Keyboard
from bci_apps.pendulum import Pendulum
from bci_apps.thermometer import Thermometer
from simulator.players import CueFollower
from tests.bci_apps.drivers import Keys, Script

KEEP_STILL = "Please keep your head still"


class FirstReleaseApp(App):
    """A lab's app that knows nothing of holds."""

    def __init__(self):
        self.controls = {"left": "left_hand"}
        self.acted_on = set()

    def update(self, dt_s):
        if self.result is not None:
            self.acted_on.add(self.result.index)


class Run(Script):
    """A run that gives a result each second."""

    def __init__(self, app):
        super().__init__(app)
        self.index = 0
        self.begin()

    def play(self, label, seconds, reason=None):
        for _ in range(seconds):
            self.result(self.index, label, held=bool(reason), reason=reason)
            self.index += 1
            self.wait(1)

    def events(self, name):
        return [data for each, data in self.sent if each == name]


def test_an_app_for_the_first_release_gets_no_held_result():
    app = FirstReleaseApp()
    run = Run(app)
    run.play("left_hand", 2)
    run.play("left_hand", 3, "motion")
    assert (app.result, app.keep_still, run.runner.notice) == (None, True, KEEP_STILL)
    run.play("left_hand", 1)
    assert (app.keep_still, run.runner.notice) == (False, None)
    assert app.acted_on == {0, 1, 5}
    assert [data["index"] for data in run.events("shown")] == [0, 1, 5]
    assert [data["text"] for data in run.events("notice")][-2:] == [KEEP_STILL, None]


def test_the_request_outlasts_unusable_volumes_but_not_a_silence_or_the_run():
    run = Run(FirstReleaseApp())
    run.play("rest", 1, "motion")
    for index in range(1, 6):
        run.give("volume", index=index, usable=False)
        run.wait(1)
    assert run.runner.notice == KEEP_STILL
    run.wait(3)
    assert run.runner.notice == "Paused until fresh results come"
    run.index = 9
    run.play("rest", 1, "motion")
    run.begin()
    assert not run.runner.app.keep_still


def test_a_reason_that_a_later_server_adds_holds_too():
    app = FirstReleaseApp()
    Run(app).play("left_hand", 2, "something_new")
    assert (app.acted_on, app.keep_still) == (set(), False)


def test_the_pendulum_waits_with_no_push():
    app = Pendulum(seed=0)
    run = Run(app)
    run.play("right_hand", 3)
    before = app.scene
    run.play("right_hand", 60, "motion")
    assert (app.scene.angle, app.scene.standing_s) == (before.angle, before.standing_s)
    assert (before.push, app.scene.push) == (1, 0)


def test_a_held_rest_chooses_no_key():
    run = Run(Keyboard())
    run.play("right_hand", 10)
    run.play("rest", 2)
    run.play("rest", 20, "motion")
    assert run.events("typed") == []
    run.play("rest", 5)
    assert len(run.events("typed")) == 1


@pytest.mark.parametrize(("moved_on_s", "keys"), [(0, 0), (3, 0), (8, 1)])
def test_a_move_whose_end_was_lost_chooses_no_key(moved_on_s, keys):
    """The cursor has then stopped short of where the person saw the ring."""
    run = Run(Keyboard())
    run.play("right_hand", 10)
    run.play("right_hand", 4, "motion")
    run.play("right_hand", moved_on_s)
    run.play("rest", 10)
    assert len(run.events("typed")) == keys


def test_a_key_stands_for_head_motion_in_practice():
    person = Keys(Pendulum(seed=0))
    person.hold("m", 3)
    assert (person.runner.app.result, person.runner.notice) == (None, KEEP_STILL)
    person.hold("left", 4)
    assert person.runner.notice is None

    person = Keys(Thermometer())
    person.hold("up", 10)
    person.hold("m", 10)
    assert person.runner.app.scene.keep_still
    assert person.runner.app.scene.level > 0.9


def test_the_virtual_subject_rests_when_asked_to_keep_still():
    class Scene:
        condition = "left_hand"

    player = CueFollower()
    actions = [player.look(Scene, second, keep_still=second in (2, 3)) for second in range(7)]
    assert actions[1:] == ["left_hand"] * 2 + ["rest"] * 2 + ["left_hand"] * 2
