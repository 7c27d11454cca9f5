"""Choosing the GPU, doing without it, and losing it in mid-run."""

import json
import sys

import nibabel as nib
import numpy as np
import pytest

from rtfmri import RequestError
from rtfmri.compute.cuda import opening
from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes, read_model
from rtfmri.core.results import EndReason
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.recorder import Recorder
from rtfmri.processing.device.selection import Devices, open_devices
from rtfmri.server.runner import Runner
from tests.compute.backends import real_gpu, stand_in_card  # noqa: F401
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    assert_alike,
    codes,
    in_process,
    indices,
    mosaics,
    of_type,
    only,
    recorded_messages,
    run_pipeline,
    save_4d,
    server_thread,
    until,
    write_files,
)

FAULTS = {
    "no NVIDIA driver": lambda card, patch: patch.setattr(opening, "_has_driver", lambda: False),
    "CuPy is not installed": lambda card, patch: patch.setitem(sys.modules, "cupy", None),
    "finds no card": lambda card, patch: patch.setattr(card, "visible", False),
    "cudaErrorLaunchFailure": lambda card, patch: patch.setattr(card, "operations_left", 900),
    "z-scores differ": lambda card, patch: card.replaced.update({"cupy.log1p": np.sqrt}),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_auto_falls_back_and_says_why_and_cuda_refuses(card, monkeypatch, reason):
    FAULTS[reason](card, monkeypatch)
    devices = open_devices(ComputeSettings())
    assert devices.backend.name == "cpu"
    assert reason in str(devices)
    assert devices.gpu_is_faulty == (reason in ("cudaErrorLaunchFailure", "z-scores differ"))
    assert [(alert.code, alert.text) for alert in devices.warnings()] == (
        [("gpu_unused", str(devices))] if devices.gpu_is_faulty else []
    )
    with pytest.raises(UserError, match=f"{reason}.*--device cpu"):
        open_devices(ComputeSettings(device="cuda"))


def test_cpu_leaves_the_card_alone(card):
    assert open_devices(ComputeSettings(device="cpu")).backend.name == "cpu"
    assert not card.calls


def test_a_faulty_gpu_is_an_alert(card, tmp_path, volumes, capsys):
    card.operations_left = 0
    in_process("replay", save_4d(tmp_path / "run.nii", volumes[:3]), "--out", tmp_path / "out")
    printed = capsys.readouterr()
    assert "Computing on the CPU, because CuPy failed" in printed.out
    assert "cudaErrorLaunchFailure" in printed.err


@pytest.mark.gpu
def test_a_real_card_passes_the_start_up_check():
    real_gpu()
    assert open_devices(ComputeSettings(device="cuda")).backend.name == "cuda"


def test_the_server_goes_on_when_the_gpu_fails(card, tmp_path, export, hands, outcome):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    settings = {"scanner": {"volumes": 30}, "classifier": {"model": tmp_path / "model.npz"}}
    settings["compute"] = {"device": "cuda"}
    files = mosaics(hands[:30])
    with server_thread(tmp_path, settings, SHORT_EVENTS[:3]) as client:
        write_files(export, files[:20])
        messages = until(client, "activation", index=19)
        assert client.z_map("left_hand").index == 19
        card.operations_left = 0
        with pytest.raises(RequestError, match="GPU has failed"):
            client.z_map("left_hand")
        write_files(export, files[20:])
        messages += until(client, "run_end")
    assert [(m["code"], m["index"]) for m in of_type(messages, "alert")] == [("gpu_failed", 20)]
    recorded = json.loads(only(tmp_path / "out", "*_settings.json").read_text())
    assert (recorded["device"], recorded["failed_device"]) == ("cpu", "cuda")
    in_process("replay", tmp_path / "out", "--out", tmp_path / "cpu", "--device", "cpu")
    assert_alike(messages, recorded_messages(tmp_path / "cpu"))
    maps = [nib.load(only(tmp_path / n, "*left_hand_stat*")).get_fdata() for n in ("out", "cpu")]
    np.testing.assert_array_equal(*maps)


def analysed(devices, out, volumes):
    sent = []
    runner = Runner(
        load_study(StudySettings(), SHORT_EVENTS), devices, out, Dispatcher([sent.append])
    )
    runner.begin(volumes[0].series)
    for volume in volumes:
        runner.analyse(volume, 0.0)
    runner.end(EndReason.COMPLETE)
    return sent


def test_a_failure_at_any_moment_loses_and_repeats_nothing(card, cpu, tmp_path, volumes):
    gpu = opening.open_gpu()
    run = volumes[:5] + volumes[6:14]
    _, expected = run_pipeline(cpu, run, events=SHORT_EVENTS)
    for _ in range(2):  # The first time, filters are uploaded too.
        card.operations_left = 10**9
        analysed(Devices(cpu, gpu), tmp_path, run)
    needed = 10**9 - card.operations_left
    for card.operations_left in (0, *np.random.default_rng(0).integers(needed, size=8), needed - 5):
        devices = Devices(cpu, gpu)
        messages = analysed(devices, tmp_path, run)
        assert devices.backend is cpu
        assert sorted(codes(messages)) == sorted(
            [*codes(expected), "events_beyond_run", "gpu_failed"]
        )
        assert_alike(messages, expected)
        assert (messages[-1]["analysed"], messages[-1]["missing"]) == (13, 1)


def test_volumes_that_could_not_be_saved_are_owned_up_to(card, tmp_path, volumes, monkeypatch):
    add_volume = Recorder.add_volume

    def fill_the_disk(recorder, volume):
        if volume.index == 7:
            card.operations_left = 0
        if volume.index >= 4:
            raise OSError(28, "No space left on device")
        add_volume(recorder, volume)

    monkeypatch.setattr(Recorder, "add_volume", fill_the_disk)
    messages = analysed(open_devices(ComputeSettings()), tmp_path, volumes[:10])
    assert indices(messages) == list(range(10))
    assert any(m["text"].startswith("3 earlier volumes") for m in of_type(messages, "alert"))
    assert "volumes_missing" not in codes(messages)
    assert (messages[-1]["analysed"], messages[-1]["missing"]) == (10, 0)


def test_a_finished_runs_maps_outlast_the_gpu(card, tmp_path, volumes):
    devices = open_devices(ComputeSettings())
    runner = Runner(load_study(StudySettings(), SHORT_EVENTS), devices, tmp_path, Dispatcher([]))
    runner.begin(volumes[0].series)
    for volume in volumes[:14]:
        runner.analyse(volume, 0.0)
    runner.end(EndReason.COMPLETE)
    card.operations_left = 0
    index, z_map = runner.latest_map("left_hand", False)
    assert index == 13
    np.testing.assert_array_equal(z_map.data, nib.load(only(tmp_path, "*left_hand_stat*")).dataobj)


def test_calibration_survives_a_failure(card, tmp_path, hands, outcome, monkeypatch, capsys):
    (tmp_path / "events.tsv").write_text(events_text(HAND_EVENTS))
    card.operations_left = 10**9
    open_devices(ComputeSettings())
    card.operations_left = 10**9 - card.operations_left + 5000
    given = save_4d(tmp_path / "run.nii", hands), "--events", tmp_path / "events.tsv"
    in_process("calibrate", *given, "--out", tmp_path / "model.npz", "--device", "cuda")
    assert "The GPU has failed" in capsys.readouterr().err
    weights = read_model(tmp_path / "model.npz").network.weights
    np.testing.assert_allclose(weights, outcome.model.network.weights, atol=1e-4)
