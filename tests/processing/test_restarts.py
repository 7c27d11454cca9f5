"""When a run's analyses start again, or wait for its head, nothing of the bad start lives on."""

import pytest

from rtfmri.core.model import model_bytes
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import merge
from tests.processing.preprocess.heads import alerts, model_of, real_run, wrecked
from tests.support import codes, feedback, of_type, record_runs, run_pipeline, sphere

pytestmark = pytest.mark.slow

ROIS = {"rois": {"a": sphere((20, -30, 10), 15), "b": sphere((-20, -30, 10), 15)}}
ROI_MEAN = """
class RoiMean:
    def start(self, run):
        self.weights = run.rois.get("a")

    def step(self, volume):
        if self.weights is not None:
            return float((self.weights * volume.smoothed).sum())
"""


@pytest.fixture
def bad_start(data):
    """The analyses start again at volume 3."""
    return wrecked(real_run(data, "objects")[:8], [0], voxels=2)


def test_sham_feedback_starts_again_as_true_feedback_does(cpu, data, bad_start, tmp_path):
    signal = {"kind": "correlation", "rois": ["a", "b"], "window_volumes": 3}
    study = ROIS | {"signals": {"r": signal}}
    _, true = record_runs(cpu, tmp_path, [real_run(data, "objects later")[:8], bad_start], study)
    yoked = merge(study, {"feedback": {"sham": [tmp_path / "run-001"]}})
    (sham,) = record_runs(cpu, tmp_path / "sham", [bad_start], yoked)
    assert ("first_volume_bad", 3) in alerts(sham, "warning")
    for messages in (true, sham):
        assert feedback(messages, "r", "held")[2:6] == [False, True, True, False]
        assert feedback(messages, "r")[3:5] == [0, 0]
    assert feedback(sham, "r")[5] != feedback(true, "r")[5]


def test_a_plugin_gets_no_rois_until_their_head_is_found(cpu, data, tmp_path):
    (tmp_path / "mine.py").write_text(ROI_MEAN)
    (tmp_path / "model.npz").write_bytes(model_bytes(model_of(real_run(data, "objects")[0])))
    study = ROIS | {
        "classifier": {"model": tmp_path / "model.npz"},
        "plugins": {"mine": {"file": tmp_path / "mine.py"}},
        "signals": {"s": {"kind": "plugin", "plugin": "mine"}},
    }
    restless_owner = wrecked(real_run(data, "objects later")[:6], range(4), voxels=4)
    runs = [real_run(data, "stranger")[:6], restless_owner]
    of_stranger, of_owner = record_runs(cpu, tmp_path / "out", runs, study)
    assert "model_mismatch" in codes(of_stranger)
    assert of_type(of_stranger, "analysis") == []
    assert [result["index"] for result in of_type(of_owner, "analysis")] == [4, 5]


def test_the_warnings_of_the_start_are_not_repeated(cpu, bad_start):
    settings = ROIS | {"scanner": {"volumes": 8}, "denoise": {"slice_timing": True}}
    events = (Event(6, 6, "task"), Event(40, 6, "task"))
    _, messages = run_pipeline(cpu, bad_start, settings, events)
    for code in ("first_volume_bad", "events_beyond_run", "no_slice_times"):
        assert codes(messages).count(code) == 1
