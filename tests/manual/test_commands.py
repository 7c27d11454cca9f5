"""The manual's commands and programs, run as a reader would."""

import gzip
import re
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest

from rtfmri.inputs.study.events import events_text
from tests.manual.desk import UNTIL_STOPPED, Desk, commands_in
from tests.manual.pages import PAGES, ROOT, blocks_of, steps_of
from tests.support import (
    HAND_EVENTS,
    codes,
    feedback,
    in_process,
    mosaics,
    record_runs,
    recorded_messages,
    save_4d,
    save_image,
    server_thread,
    write_files,
)

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
FIRST_STUDY = ROOT / "docs/first-study.md"


def test_a_first_study_from_top_to_bottom(tmp_path):
    steps = steps_of(FIRST_STUDY)
    with Desk(tmp_path) as desk:
        for (kind, text), after in zip(steps, [*steps[1:], None], strict=True):
            if kind == "file":
                (tmp_path / text).write_text(after.text)
            elif kind == "sh":
                for words in commands_in(text):
                    if after and after.kind == "meanwhile":
                        scan = desk.start([*words, "--speed", "4"])
                    else:
                        desk.start(words) if words[1] in UNTIL_STOPPED else desk.run(words)
            elif kind in ("prints", "file holds", "page"):
                desk.wait_until(lambda: is_seen(desk, kind, text))  # noqa: B023
            elif kind == "kill":
                desk.kill_server()
            elif kind == "stop":
                desk.wait_until(lambda: scan.poll() == 0)  # noqa: B023
                desk.stop()
            else:
                assert kind in ("toml", "text", "meanwhile")
    assert "Error" not in desk.printed
    crashed = recorded_messages(tmp_path / "recordings/run-002")
    assert "recovered" in codes(crashed)
    assert len(feedback(crashed, "motor")) == crashed[0]["volumes"]
    assert feedback(recorded_messages(tmp_path / "again"), "motor") == feedback(crashed, "motor")


def is_seen(desk, kind, text):
    if kind == "page":
        with urlopen(f"http://127.0.0.1:{desk.port + 2}{text}") as page:
            return b"<title>" in page.read()
    if kind == "prints":
        return text in desk.printed
    name, words = text.split(" ", 1)
    return (desk.folder / name).exists() and words in (desk.folder / name).read_text()


@pytest.fixture(scope="module")
def readers_files(tmp_path_factory, cpu, hands, t1_file):
    """What the other pages take a reader to have."""
    folder, grid = tmp_path_factory.mktemp("reader"), hands[0].series.grid
    names = {"left_hand": "house", "right_hand": "face"}
    events = [replace(event, condition=names[event.condition]) for event in HAND_EVENTS]
    bold = save_4d(folder / "bold.nii.gz", hands)
    for number in (1, 2, 3):
        shutil.copy(bold, folder / f"run-{number}.nii.gz")
    for name in ("events", "run-1", "run-2"):
        (folder / f"{name}.tsv").write_text(events_text(events))
    ball = np.linalg.norm(np.indices(grid.shape).T - [14, 20, 12], axis=-1).T < 2.5
    for name in ("mask", "amygdala_mni"):
        save_image(folder / f"{name}.nii.gz", ball, grid.affine)
    (folder / "T1w.nii.gz").write_bytes(gzip.compress(t1_file.read_bytes(), 1))
    write_files(folder / "exam", mosaics(hands[:4]))
    record_runs(cpu, folder / "recordings", [hands], {}, events)
    in_process("init", folder / "study.toml")
    shutil.copytree(ROOT / "examples", folder / "examples")
    return folder


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != FIRST_STUDY and blocks_of(page, "sh")],
    ids=lambda page: page.stem,
)
def test_the_commands_of_a_page_work(page, readers_files, tmp_path):
    """Those that would take minutes are shortened, or stopped once they are under way."""
    home = folder = shutil.copytree(readers_files, tmp_path / "reader")
    for kind, text in steps_of(page):
        if kind == "in":
            folder = home / text
        elif kind == "sh":
            with Desk(folder) as desk:
                for words in commands_in(text):
                    begin_or_run(desk, words)
                desk.stop()
            folder = home


def begin_or_run(desk, words):
    if words[1] not in (*UNTIL_STOPPED, "simulate", "demo"):
        desk.run([*words, *["--permutations", "20"] * (words[1] == "analyze")])
        return
    files = set(desk.folder.glob("export/*"))
    demos = desk.printed.count("follows cues")
    process = desk.start(words)
    desk.wait_until(lambda: has_a_signal_handler(process))
    if words[1] == "simulate":
        desk.wait_until(lambda: set(desk.folder.glob("export/*")) - files)
    elif words[1] == "demo":
        desk.wait_until(lambda: desk.printed.count("follows cues") > demos)
        desk.stop()


def has_a_signal_handler(process):
    """Each command that runs until it is stopped catches SIGTERM, once its options are accepted."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"SigCgt:\s*(\w+)", status)[1], 16) >> (signal.SIGTERM - 1) & 1


@pytest.mark.parametrize(("page", "last_line"), [("README.md", "4 "), ("docs/api.md", "waiting")])
def test_a_client_program_follows_a_run(page, last_line, tmp_path, export, volumes):
    (program,) = blocks_of(ROOT / page, "python")
    with server_thread(tmp_path, {"scanner": {"volumes": 5}}) as client, Desk(tmp_path) as desk:
        write_files(export, (files := mosaics(volumes[:5]))[:4])
        program = program.replace("Client()", f"Client({client.port})")
        process = desk.start([sys.executable, "-c", program])
        desk.wait_until(lambda: "0 0.0" in desk.printed or client.status()["seq"] > 5)
        write_files(export, files[4:])
        desk.wait_until(lambda: process.poll() == 0)
    assert desk.printed.splitlines()[-1].startswith(last_line)


def test_the_plug_in_gives_a_signal(tmp_path, volumes):
    page = ROOT / "docs/plugins.md"
    (tmp_path / "peak.py").write_text(blocks_of(page, "python")[0])
    roi = "rois.motor = { centre_mm = [38, -22, 56], radius_mm = 10 }\n"
    (tmp_path / "study.toml").write_text(roi + blocks_of(page, "toml")[0])
    run = save_4d(tmp_path / "run.nii", volumes[:4])
    in_process("replay", run, "--study", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert min(feedback(recorded_messages(tmp_path / "out"), "peak")) > 500
