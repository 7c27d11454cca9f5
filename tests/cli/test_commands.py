"""The commands. Only tests of what belongs to a process, such as signals, start one."""

import gzip
import io
import json
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pydicom
import pytest
from rich.console import Console
from rich.live import Live

from rtfmri import Client
from rtfmri.cli import main
from rtfmri.cli.status import StatusDisplay
from rtfmri.inputs.study.events import events_text
from tests.support import (
    SHORT_EVENTS,
    command,
    free_port,
    in_process,
    indices,
    mosaics,
    numbers,
    of_type,
    only,
    recorded_messages,
    rtfmri,
    save_4d,
    server_process,
    slow_case,
    until,
    write_files,
)


@pytest.fixture
def folders(tmp_path):
    (tmp_path / "export").mkdir()
    return ["--watch", tmp_path / "export", "--out", tmp_path / "out"]


@pytest.mark.parametrize("number", [signal.SIGINT, slow_case(signal.SIGTERM)])
def test_a_signal_ends_the_run_cleanly(tmp_path, folders, volumes, number):
    (tmp_path / "events.tsv").write_text(events_text(SHORT_EVENTS))
    with server_process(*folders, "--events", tmp_path / "events.tsv") as (process, client):
        write_files(tmp_path / "export", mosaics(volumes[:25]))
        process.send_signal(number)
        assert indices(until(client, "run_end", reason="stopped")) == list(range(25))
        assert (process.wait(), process.stderr.read()) == (0, "")
    assert len(list(tmp_path.rglob("*_statmap.nii.gz"))) == 2


@pytest.mark.slow
def test_a_killed_server_leaves_a_recording_that_replays_and_names_no_patient(
    tmp_path, folders, volumes
):
    files = []
    for name, content in mosaics(volumes[:6]):
        header = pydicom.dcmread(io.BytesIO(content))
        header.PatientName, header.PatientID, header.PatientBirthDate = (
            "Zyxwv^Quork",
            "ID77123",
            "19870605",
        )
        header.SeriesDescription = "Zyxwv"
        header.save_as(edited := io.BytesIO())
        files.append((f"Zyxwv_{name}", edited.getvalue()))
    with server_process(*folders) as (process, client):
        write_files(tmp_path / "export/Zyxwv.ID77123", [*files, ("quork.dcm", b"broken")])
        live = until(client, "volume", index=5) + until(client, "alert", code="unreadable_file")
        process.kill()
        printed = "".join(process.communicate())
    assert not in_process("replay", tmp_path / "out/run-001", "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(live)

    written = [path for name in ("out", "again") for path in (tmp_path / name).rglob("*.*")]
    contents = [
        gzip.decompress(p.read_bytes()) if p.suffix == ".gz" else p.read_bytes() for p in written
    ]
    everything = b"".join([printed.encode(), str(written).encode(), *contents]).lower()
    assert not [
        word for word in (b"zyxwv", b"quork", b"id77123", b"19870605") if word in everything
    ]


def test_a_recording_replays_with_its_own_settings_after_its_inputs_are_gone(tmp_path, volumes):
    inputs = tmp_path / "inputs"
    write_files(inputs / "run", [file for n, file in enumerate(mosaics(volumes)) if n != 17])
    (inputs / "events.tsv").write_text(events_text(SHORT_EVENTS))
    save_4d(inputs / "reference.nii", volumes[39:])
    (inputs / "study.toml").write_text(
        "[preprocess]\nreference = 'reference.nii'\nmask = 'reference.nii'\n"
        "[glm]\nevents = 'events.tsv'\nwindow_volumes = 20\n"
    )
    options = [
        "--study",
        inputs / "study.toml",
        "--skip",
        2,
        "--contrast",
        "d=left_hand-right_hand",
    ]
    assert not in_process("replay", inputs / "run", "--out", tmp_path / "first", *options)
    inputs.rename(tmp_path / "moved")
    assert not in_process("replay", tmp_path / "first/run-001", "--out", tmp_path / "second")
    assert not in_process(
        "replay", tmp_path / "first", "--out", tmp_path / "short", "--volumes", 30
    )

    first, second, short = (
        numbers(recorded_messages(tmp_path / n)) for n in ("first", "second", "short")
    )
    assert first[-1]["window"]["d"]["peak_z"] > 2
    assert second == first
    assert short == [message for message in first if message["index"] < 30]


@pytest.mark.slow
def test_a_paced_replay_reaches_listen_and_a_client(tmp_path, volumes):
    port, run = free_port(), save_4d(tmp_path / "run.nii.gz", volumes[:8])
    listen = command("listen", "--port", port, "--runs", 1)
    replay = command("replay", run, "--out", tmp_path / "out", "--speed", 10, "--port", port)
    with (
        subprocess.Popen(listen, stdout=subprocess.PIPE, text=True) as listener,
        Client(port) as client,
        subprocess.Popen(replay, stdout=subprocess.DEVNULL),
    ):
        received = until(client, "run_end")
        lines = list(map(json.loads, listener.stdout))
    assert of_type(lines, "heartbeat")
    assert [line for line in lines if line["type"] != "heartbeat"] == received
    assert received == recorded_messages(tmp_path / "out")


def test_a_4d_file_that_breaks_off_keeps_what_came_before(tmp_path, volumes):
    run = save_4d(tmp_path / "run.nii", volumes[:5])
    run.write_bytes(run.read_bytes()[:-100])
    done = rtfmri("replay", run, "--out", tmp_path / "out", status=1)
    assert "after 4 of its 5 volumes" in done.stderr
    assert indices(recorded_messages(tmp_path / "out")) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("replay nowhere --out o", "no file or folder nowhere"),
        ("replay text --out o", "not DICOM"),
        ("replay run.nii", "give --out"),
        ("replay run.nii --out text", "it is a file"),
        ("replay run.nii --out o --skip 2", "leaves nothing"),
        ("replay run.nii --out o --smooth -1", "--smooth: "),
        ("replay run.nii --out o --contrast left", "NAME=EXPR"),
        ("serve --out o", "give --watch"),
        ("serve --watch o --out o", "different folders"),
        ("serve --study nowhere.toml", "nowhere.toml: No such file"),
        ("simulate run.nii --to o --format dicom", "'parrec', 'nifti'"),
        ("simulate run.nii --to o --speed 0", "above 0"),
        ("init text", "exists already"),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, volumes, monkeypatch, capfd, arguments, words):
    save_4d(tmp_path / "run.nii", volumes[:2])
    (tmp_path / "text").write_text("words")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["rtfmri", *arguments.split()])
    with pytest.raises(SystemExit) as stopped:
        main()
    # Python prints an exit code that is a text to stderr, and exits with status 1.
    (line,) = (capfd.readouterr().err + stopped.value.code).splitlines()
    assert words in line


def test_a_process_that_meets_a_mistake_prints_one_line_and_fails(tmp_path):
    (tmp_path / "text").write_text("words")
    (line,) = rtfmri("init", "text", status=1, cwd=tmp_path).stderr.splitlines()
    assert "exists already" in line


def test_init_writes_a_study_that_works(tmp_path, volumes, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not in_process("init")
    run = save_4d(tmp_path / "run.nii", volumes[:2])
    assert not in_process(
        "replay", run, "--study", tmp_path / "study.toml", "--out", tmp_path / "out"
    )
    np.testing.assert_array_equal(
        nib.load(only(tmp_path, "*_bold.nii")).dataobj, nib.load(run).dataobj
    )


def test_help_lists_the_plugged_in_commands_without_loading_numpy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *command("--help")[1:]], capture_output=True
    )
    assert b"simulate" in done.stdout
    assert b"typer" in done.stderr
    assert b"numpy" not in done.stderr


def test_the_panel_shows_users_text_as_text():
    name, screen = "[red]<b>\x1b[2J", io.StringIO()
    peak = {"peak_z": 5.04, "peak_mm": [1, -2.2, 3], "active_voxels": 9}
    with Live(console=Console(file=screen, width=100), auto_refresh=False) as live:
        display = StatusDisplay(live)
        display.show(
            {"type": "run_start", "run": "run-001", "shape": [4, 4, 2], "tr": 2, "volumes": 9}
        )
        display.show(
            {"type": "volume", "index": 3, "motion": [0] * 6, "fd": 7, "dvars": 1, "latency_ms": 8}
        )
        display.show({"type": "activation", "contrasts": {name: peak}})
        display.refresh()
    assert "4 of 9" in screen.getvalue()
    assert "[red]<b>?[2J  peak z 5.0 at (1, -2, 3) mm" in screen.getvalue()
