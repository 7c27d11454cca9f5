"""The example studies, on a short and coarse run of the virtual subject."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from rtfmri.inputs.study.events import read_events
from rtfmri.inputs.study.file import merge, read_settings, validate
from rtfmri.inputs.study.study import load_study
from tests.support import feedback, of_type, record_runs, small_run

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="module")
def run():
    """Rest, a block, rest, and another block, which is volumes 30 to 39."""
    return small_run(3, read_events(EXAMPLES / "neurofeedback/blocks.tsv"), 40)


def messages_of(cpu, path, run, out):
    settings = merge(read_settings(path), {"scanner": {"volumes": len(run)}})
    (messages,) = record_runs(cpu, out, [run], settings)
    assert [m["text"] for m in of_type(messages, "alert") if m["level"] == "error"] == []
    return messages


@pytest.mark.parametrize(
    ("study", "signal"),
    [
        ("neurofeedback/activation", "motor"),
        ("neurofeedback/laterality", "laterality"),
        ("neurofeedback/bridges", "motor"),
        ("plugin/study", "similarity"),
    ],
)
def test_feedback_rises_with_the_task(cpu, run, tmp_path, study, signal):
    messages = messages_of(cpu, EXAMPLES / f"{study}.toml", run, tmp_path)
    values = feedback(messages, signal)
    assert np.mean(values[35:]) > np.mean(values[25:30]) + 0.3


def test_each_block_gets_a_score(cpu, run, tmp_path):
    messages = messages_of(cpu, EXAMPLES / "neurofeedback/intermittent.toml", run, tmp_path)
    scores = [m for m in of_type(messages, "feedback") if not m["held"]]
    assert [(m["index"], m["value"] > 2) for m in scores] == [(19, True), (39, True)]


def test_connectivity_comes_when_its_window_is_full(cpu, run, tmp_path):
    messages = messages_of(cpu, EXAMPLES / "neurofeedback/connectivity.toml", run, tmp_path)
    assert feedback(messages, "coupling", "held").index(False) == 29


def test_sham_shows_the_activation_studys_first_run(cpu, run, volumes, tmp_path):
    folder = Path(shutil.copytree(EXAMPLES / "neurofeedback", tmp_path / "study"))
    real = messages_of(cpu, folder / "activation.toml", run, folder / "recordings")
    sham = messages_of(cpu, folder / "sham.toml", volumes, folder / "recordings")
    assert feedback(sham, "motor") == feedback(real, "motor")


@pytest.mark.parametrize("study", ["localizer", "decoded"])
def test_studies_of_two_runs_wait_for_the_first(study):
    loaded = load_study(validate(read_settings(EXAMPLES / f"neurofeedback/{study}.toml")))
    assert loaded.runs
    assert not loaded.feedback_is_ready(loaded.resources)
