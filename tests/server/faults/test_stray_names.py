"""The names of stray files and folders, which no header gives away as personal."""

import gzip
import json

import pytest

from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.privacy import FileNamer
from tests.server.faults.simulated_time import simulated_server
from tests.support import codes, exported, free_port, in_process, mosaics, write_files

SECRETS = ("Okafor", "okafor", "山田", "19660102")


@pytest.mark.slow
def test_no_stray_name_reaches_any_output(tmp_path, export, volumes, capsys):
    sidecar, (_, nifti) = exported(volumes[:1], "nifti")[0]
    strays = [
        ("Okafor_consent.pdf", b"%PDF" + b"x" * 1230),
        ("Okafor/notes.okafor", b"x"),
        ("19660102.txt", b"xy"),
        ("山田.nii.gz", gzip.compress(nifti)[:900]),
        ("Okafor.img", b"xyz"),
        ("okafor_t1.json", sidecar[1].replace(b"simulated_bold", b"fieldmap")),
        ("okafor_t1.nii", nifti),
    ]
    files = mosaics(volumes[:3])
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        write_files(export, files[:2] + strays)
        server.wait(1.5)
        stored = [path.read_bytes() for path in tmp_path.glob("out/.server*")]
        write_files(export, files[2:])
        messages = server.until("run_end")
    in_process("replay", export, "--out", tmp_path / "out")
    in_process("doctor", export, "--port", free_port())
    said = "".join(capsys.readouterr())
    assert codes(messages).count("unreadable_file") == 5
    assert said.count("a .pdf file (1,234 bytes, changed at") == 3
    stored += [path.read_bytes() for path in tmp_path.glob("out/*/*") if ".nii" not in path.name]
    stored += [json.dumps(messages).encode(), said.encode()]
    for secret in SECRETS:
        for spelling in (secret, json.dumps(secret)[1:-1]):
            assert not any(spelling.encode() in content for content in stored)


def test_an_unforeseen_error_does_not_quote_a_path(tmp_path, export, monkeypatch):
    def fail(self, file, now):
        raise ValueError(f"cannot open {file.path}")

    monkeypatch.setattr(Intake, "take", fail)
    with simulated_server(tmp_path) as server:
        write_files(export, [("Okafor.pdf", b"x")])
        text = server.until("alert", code="internal_error")[-1]["text"]
    assert "ValueError in test_stray_names.py, line" in text
    assert "Okafor" not in text


@pytest.mark.parametrize(
    "name", ["001_000013_000002.dcm", "i1234567.MRDC.12", "Dump-0007.par", "run-2_vol-00031.nii"]
)
def test_a_scanners_own_names_are_shown(tmp_path, name):
    assert FileNamer().name(tmp_path / name) == repr(name)


@pytest.mark.parametrize(
    "name", ["Ng.dcm", "Jo.Smith", "sub-li_vol-1.nii", "MR_4711815.dcm", "02.01.66.pdf", "020166"]
)
def test_names_ids_and_dates_are_not(tmp_path, name):
    assert FileNamer().name(tmp_path / name).endswith("file (name withheld)")


@pytest.mark.parametrize(
    "name",
    [
        "T1w.nii.gz",
        "phasediff.nii.gz",
        "magnitude1.nii.gz",
        "rest_echo-2_bold.nii.gz",
        "dicom.tar.xz",
        "sub-01_ses-2_task-rest_dir-AP_sbref.nii",
        "t1_mprage.nii",
        "events.xlsx",
    ],
)
def test_the_fields_neutral_words_are_shown(tmp_path, name):
    assert FileNamer().name(tmp_path / name) == repr(name)


@pytest.mark.parametrize(
    "name", ["Li_T1w.nii", "sub-AP_T1w.nii", "Anat.pdf", "T1966.nii", "sub-4711815_T1w.nii"]
)
def test_they_do_not_let_a_name_or_an_id_through(tmp_path, name):
    assert FileNamer().name(tmp_path / name).endswith("file (name withheld)")
