import numpy as np
import pygame
import pytest

from bci_apps import paint
from bci_apps.thermometer import Thermometer
from bci_apps.window import draw_frame
from tests.bci_apps.drivers import Keys, Script

BLOCK = [{"onset_s": 4, "duration_s": 6, "condition": "up"}]


def shown_levels(script, reasons):
    levels = []
    for index, reason in enumerate(reasons):
        script.feedback(index, index / 20, reason)
        script.wait(0.5)
        levels.append(script.runner.app.scene.level)
        script.wait(0.5)
    return levels


def test_continuous_feedback_is_shown_in_task_blocks():
    script = Script(Thermometer())
    script.begin(events=BLOCK)
    assert shown_levels(script, [None] * 11) == [
        index / 20 if 3 <= index < 9 else None for index in range(11)
    ]


def test_a_blocks_score_is_shown_for_a_while_after_it():
    script = Script(Thermometer(show_s=3))
    script.begin(events=BLOCK, signals=[{"name": "motor", "timing": "block_end"}])
    reasons = [None if index == 9 else "between_blocks" for index in range(14)]
    assert shown_levels(script, reasons) == [None] * 9 + [0.45] * 3 + [None] * 2


def test_the_column_is_as_high_as_the_level():
    script, heights = Script(Thermometer()), []
    script.begin()
    for index, level in enumerate((0, 0, 0.25, 0.25, 1, 1)):
        script.feedback(index, level)
        script.wait(1)
        draw_frame(screen := pygame.Surface((1280, 720)), script.runner)
        rows = np.flatnonzero((pygame.surfarray.array3d(screen)[640] == paint.ORANGE).all(axis=1))
        heights.append(-rows[0])
    assert (heights[3] - heights[1]) / (heights[5] - heights[1]) == pytest.approx(0.25, abs=0.01)


def test_motion_is_pointed_out_and_old_feedback_is_not_shown():
    script = Script(app := Thermometer("motor"))
    script.begin()
    script.feedback(0, 0.5, "motion")
    assert (app.scene.level, app.scene.keep_still) == (0.5, True)
    script.wait(6)
    script.feedback(1, 0.9, age_s=5)
    assert (app.scene.level, script.runner.notice) == (None, "Paused until fresh results come")


def test_a_run_without_the_signal_is_named():
    script = Script(Thermometer("amygdala"))
    script.begin()
    assert script.runner.notice == "The server has no signal 'amygdala', only motor"
    script.begin(signals=[], role="localizer")
    assert script.runner.notice == "Waiting for the localizer"
    script.begin(signals=[{"name": "amygdala"}])
    script.give("alert", code="roi_unusable", signals=["amygdala"])
    assert script.runner.notice == "The server has no feedback for this run"


def test_in_practice_the_up_arrow_raises_it_after_the_lag():
    keys = Keys(app := Thermometer())
    keys.hold("up", 3)
    assert app.scene.level < 0.1
    keys.hold("up", 9)
    assert app.scene.level > 0.9
