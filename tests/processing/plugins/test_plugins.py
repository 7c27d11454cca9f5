"""Real plug-ins in real processes."""

import json

import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.file import validate
from rtfmri.processing.plugins.host import Plugins
from tests.support import (
    SHORT_EVENTS,
    codes,
    feedback,
    in_process,
    indices,
    of_type,
    record_runs,
    recorded_messages,
    sphere,
)

MEAN = """
import numpy as np

class Mean:
    def __init__(self, roi):
        self.roi, self.count = roi, 0

    def start(self, run):
        self.weights = run.rois[self.roi]

    def step(self, volume):
        print("Printing does no harm: é")
        self.count += 1
        mean = np.average(volume.smoothed, weights=self.weights)
        volume.smoothed[:] = 0
        return {"value": mean if volume.index != 4 else np.nan, "condition": volume.condition}

    def end(self):
        return self.count
"""
FAULTY = """
import ctypes, os, pathlib, sys

class Faulty:
    def step(self, volume):
        once = pathlib.Path(__file__ + ".done")
        if volume.index == 2 and not once.exists():
            once.touch()
            {fault}
        return volume.index
"""


def study(source, **options):
    return {
        "rois": {"a": sphere()},
        "plugins": {"mine": source | options},
        "signals": {"s": {"kind": "plugin", "plugin": "mine"}},
    }


def written(tmp_path, code, encoding="utf-8"):
    (tmp_path / "mine.py").write_text(code, encoding)
    return {"file": tmp_path / "mine.py"}


@pytest.mark.parametrize("installed", [False, True])
def test_a_plugin_gives_results_and_feedback(cpu, volumes, tmp_path, monkeypatch, installed):
    source = written(tmp_path, MEAN, "utf-8" if installed else "utf-16")
    if installed:
        (info := tmp_path / "mine-1.0.dist-info").mkdir()
        (info / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text("[rtfmri.analyses]\nmean = mine:Mean\n")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        source = {"entry_point": "mean"}
    settings = study(source, options={"roi": "a"}, timeout_s=60)
    for messages in record_runs(cpu, tmp_path, [volumes[:6]] * 2, settings, SHORT_EVENTS):
        means = [message["means"]["a"] for message in of_type(messages, "roi")]
        np.testing.assert_allclose(feedback(messages, "s"), [*means[:4], *means[3::2]], rtol=1e-5)
        assert feedback(messages, "s", "reason") == [None] * 4 + ["no_value", None]
        *results, last = [message["data"] for message in of_type(messages, "analysis")]
        assert [each["condition"] for each in results] == feedback(messages, "s", "condition")
        assert last == {"value": 6}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("1 / 0", "failed in step(): ZeroDivisionError: division by zero (line 9 of mine.py)"),
        ("sys.exit(3)", "SystemExit: 3"),
        ("return object()", "returned a object"),
        ("while True: pass", "stalled: step() took more than 2 s"),
        ("os._exit(7)", "crashed in step(): its process ended with status 7"),
    ],
)
def test_a_fault_is_named_the_run_goes_on_and_the_next_has_it_back(
    cpu, volumes, tmp_path, fault, words
):
    settings = study(written(tmp_path, FAULTY.format(fault=fault)))
    first, second = record_runs(cpu, tmp_path, [volumes[:5]] * 2, settings)
    (failure,) = of_type(first, "alert")
    assert (failure["code"], failure["index"]) == ("analysis_failed", 2)
    assert failure["text"].startswith("The plug-in 'mine' is switched off")
    assert words in failure["text"]
    assert str(tmp_path) not in json.dumps(first)
    assert indices(first) == feedback(first, "a", "index") == list(range(5))
    assert feedback(first, "s") == [0, 1, 1, 1, 1]
    assert (feedback(second, "s"), codes(second)) == ([0, 1, 2, 3, 4], [])


@pytest.mark.parametrize(
    ("code", "options", "words"),
    [
        ("def step(:", {}, r"SyntaxError: .*\(mine.py, line 1\)"),
        ("import absent", {}, r"No module named 'absent' \(line 1 of mine.py\)"),
        ("x = 1", {}, "no class with a method step"),
        (MEAN, {"options": {"region": "a"}}, "unexpected keyword argument 'region'"),
        (MEAN, {"class_name": "Meen"}, "Did you mean 'Mean'"),
        (MEAN, {"file": None, "entry_point": "calibration"}, "no installed package has"),
    ],
)
def test_one_that_cannot_be_loaded_is_refused_before_the_scan(tmp_path, code, options, words):
    settings = validate(study(written(tmp_path, code), **options))
    with (
        pytest.raises(UserError, match=f"'mine' cannot be used.*{words}"),
        Plugins(settings.plugins),
    ):
        pass


@pytest.mark.slow
def test_a_live_run_does_not_wait_for_one_that_is_still_loading(cpu, volumes, tmp_path):
    code = """
import pathlib, time

class Slow:
    def __init__(self):
        if pathlib.Path("made").exists():
            time.sleep(3600)
        pathlib.Path("made").touch()

    def step(self, volume):
        return volume.motion[:1]
"""
    settings = study(written(tmp_path, code))
    first, second = record_runs(cpu, tmp_path, [volumes[:3]] * 2, settings, patient=False)
    assert (tmp_path / "made").exists()
    assert feedback(first, "s") == [m["motion"][0] for m in of_type(first, "volume")]
    assert codes(second) == ["plugin_late", "no_feedback"]
    assert feedback(second, "a") == feedback(first, "a")


def test_a_wrong_key_is_named_and_a_replay_runs_no_code_of_its_own_accord(cpu, volumes, tmp_path):
    source = written(tmp_path, "class A:\n def step(self, volume): return {'score': 1}")
    (messages,) = record_runs(cpu, tmp_path / "live", [volumes[:3]], study(source))
    assert codes(messages) == ["plugin_no_value", "no_feedback"]
    in_process("replay", tmp_path / "live", "--out", tmp_path / "again")
    again = recorded_messages(tmp_path / "again")
    assert (feedback(again, "a"), of_type(again, "analysis")) == (feedback(messages, "a"), [])
