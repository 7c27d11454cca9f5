"""What each release stored, and programs that were written for it. Their folders never change."""

import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from rtfmri.scanner.stored import find_runs
from tests.compatibility.make import RELEASES
from tests.compatibility.surface import surface
from tests.support import (
    feedback,
    free_port,
    in_process,
    mosaics,
    numbers,
    of_type,
    only,
    recorded_messages,
    serving,
    write_files,
)

_ON_A_KNIFE_EDGE = ("peak_mm", "active_voxels")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


@pytest.fixture
def run(release):
    return only(release, "*_settings.json").parent


def assert_holds(now, then):
    """Everything that was there is still there, but for rounding. Fields may have been added."""
    if isinstance(then, dict):
        for key in then.keys() - _ON_A_KNIFE_EDGE:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(then, rel=0.01, abs=0.02) if isinstance(then, float) else then)


def without_the_atlas(value):
    """A better alignment may move that ROI by a voxel."""
    if isinstance(value, list):
        return [without_the_atlas(each) for each in value]
    if not isinstance(value, dict):
        return value
    kept = value.keys() - {"atlas"} if value.get("name") != "atlas" else ()
    return {key: without_the_atlas(value[key]) for key in kept}


def test_nothing_public_has_gone_or_changed(release):
    now = surface()
    for name, then in json.loads((release / "surface.json").read_text()).items():
        assert name in now
        assert (now[name][: len(then)] if isinstance(then, list) else now[name]) == then, name


def test_a_recording_replays_to_its_numbers_and_maps(run, tmp_path):
    in_process("replay", run, "--out", tmp_path / "out")
    then = [m for m in recorded_messages(run) if m.get("name") != "peak"]  # The plug-in's.
    assert_holds(numbers(recorded_messages(tmp_path / "out")), numbers(then))
    for old in run.glob("*.nii.gz"):
        if not old.name.endswith(("_bold.nii.gz", "_xfm.nii.gz")):
            new = only(tmp_path / "out", old.name)
            np.testing.assert_allclose(*(nib.load(p).get_fdata() for p in (new, old)), atol=0.05)


def test_a_recording_is_reported_analysed_and_used_as_sham(release, run, tmp_path):
    in_process("report", run)
    assert "<th>MNI</th>" in only(run, "*_report.html").read_text()
    in_process(
        "analyze",
        run,
        "--contrast=left_hand",
        "--permutations=20",
        "--ar-order=1",
        "--cluster-p=0.05",
        "--out",
        tmp_path,
    )
    clusters = np.genfromtxt(only(tmp_path, "*_clusters.tsv"), names=True)
    assert abs(clusters["mni_x"][0] - clusters["x"][0]) < 4
    (release / "sham.toml").write_text(f"""
        scanner.skip = 1
        glm.events = 'events.tsv'
        feedback.sham = ['{run.name}']
        rois.right = {{ centre_mm = [0, 0, 20], radius_mm = 15 }}
        signals.up = {{ rois = ['right'], window_volumes = 2, range = [0, 3] }}
    """)
    bold = only(run, "*_bold.nii.gz")
    in_process("replay", bold, "--study", release / "sham.toml", "--out", tmp_path / "sham")
    shown = feedback(recorded_messages(tmp_path / "sham"), "up")
    assert shown == feedback(recorded_messages(run), "up")


def test_the_study_model_plug_in_and_client_give_what_they_gave(release, run, tmp_path, export):
    in_process("keys", release / "keys", "--client", "script")
    with (release / "study.toml").open("a") as study:
        study.write("[network]\nkeys = 'keys'\n")
    port, key, out = free_port(), release / "keys/script.key", tmp_path / "out"
    volumes = list(find_runs(only(run, "*_bold.nii.gz"), print)[0].volumes())
    script = [sys.executable, release / "client.py", str(port), key]
    with (
        serving(port, "--study", release / "study.toml", "--watch", export, "--out", out),
        subprocess.Popen(script, stdout=subprocess.PIPE, text=True) as client,
    ):
        assert client.stdout.readline() == "waiting\n"
        write_files(export, mosaics(volumes))
        seen = json.loads(client.communicate()[0])
    now, then = recorded_messages(out), recorded_messages(run)
    assert_holds(*(without_the_atlas(numbers(each)) for each in (now, then)))
    assert len(feedback(now, "atlas")) == len(feedback(then, "atlas"))
    assert_holds(seen["levels"], feedback(then, "up", "level"))
    assert seen["labels"] == [message["label"] for message in of_type(then, "classification")]
    assert (seen["map"], seen["refused"]) == ([23, 32, 32, 16, 4, 4], True)
    for kind in ("run_start", "run_end"):
        assert of_type(then, kind)[0].keys() <= of_type(now, kind)[0].keys()
