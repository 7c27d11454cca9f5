import socket
from dataclasses import replace

import nibabel as nib
import numpy as np

from rtfmri.core.image import as_image
from rtfmri.core.model import model_bytes
from tests.support import exported, free_port, in_process, write_files


def lines(text, verdict):
    return " ".join(line for line in text.splitlines() if line.startswith(verdict))


def test_a_sound_setup_and_each_of_a_sites_series(tmp_path, export, capsys):
    faults = ("--fault", "clutter,twins", "--volumes", 3, "--speed", 100)
    in_process("simulate", "--to", export, *faults)
    options = ("--watch", export, "--out", tmp_path / "new/out", "--port", free_port())
    capsys.readouterr()
    assert not in_process("doctor", export, *options)
    said = capsys.readouterr().out
    assert "No problem found" in said
    assert "Series 6" in lines(said, "OK")
    assert "3 volume(s): 64 x 64 x 32 voxels of 3.3 x 3.3 x 3.75 mm" in lines(said, "OK")
    assert "TR 1 s, with slice times" in lines(said, "OK")
    for reason in (
        "localizer",
        "field map",
        "single-band",
        "report",
        "corrected",
        "phase",
        "echo 2",
    ):
        assert reason in lines(said, "SKIP")
    assert not (tmp_path / "new").exists()


def test_every_problem_is_listed_in_one_go(tmp_path, capsys):
    (tmp_path / "study.toml").write_text("[scanner]\nvolums = 3")
    (tmp_path / "file").write_text("")
    with socket.create_server(("127.0.0.1", (port := free_port()) + 1)):
        status = in_process(
            *("doctor", tmp_path / "nowhere", "--study", tmp_path / "study.toml", "--port", port),
            *(
                "--watch",
                tmp_path / "gone",
                "--out",
                tmp_path / "file/out",
                "--model",
                tmp_path / "file",
            ),
        )
    failures = lines(capsys.readouterr().out, "FAIL")
    assert status == 1
    for cause in ("'volumes'", "model", "nowhere", "gone", "Cannot write", f"port {port + 1}"):
        assert cause in failures


def test_a_sample_run_shows_that_model_and_mask_do_not_fit(
    tmp_path, export, volumes, outcome, capsys
):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    far = np.eye(4)
    far[:3, 3] = 300
    nib.Nifti1Image(np.ones((5, 5, 5), np.uint8), far).to_filename(tmp_path / "mask.nii")
    (tmp_path / "study.toml").write_text("[preprocess]\nmask = 'mask.nii'")
    noise = np.random.default_rng(0).uniform(0, 900, volumes[0].data.shape)
    unlike = [replace(volume, data=as_image(noise)) for volume in volumes[:3]]
    for files in exported(unlike, "mosaic"):
        write_files(export, files)
    for options, cause in [
        (("--model", tmp_path / "model.npz"), "model does not fit"),
        (("--study", tmp_path / "study.toml"), "mask barely overlaps"),
    ]:
        assert in_process("doctor", export, "--port", free_port(), *options) == 1
        assert cause in lines(capsys.readouterr().out, "FAIL")
