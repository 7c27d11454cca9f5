"""Recording on a disk that is full or read-only for a while, or whose folders are taken away."""

import errno
import gc
import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from rtfmri.outputs.recording.reading import Recording
from tests.server.restarts import Site, alerts, unread
from tests.support import (
    SHORT_EVENTS,
    assert_recorded,
    codes,
    mosaics,
    of_type,
    only,
    record_runs,
    recorded_messages,
    slow_case,
    sphere,
)

resource = pytest.importorskip("resource")

COUNT = 10
SETTINGS = {"scanner": {"volumes": COUNT}, "rois": {"motor": sphere()}}
ENDINGS = {
    "bold.nii",
    "bold.json",
    "boldref.nii.gz",
    "desc-brain_mask.nii.gz",
    "desc-confounds_timeseries.tsv",
    "label-motor_desc-used_roi.nii.gz",
    "messages.jsonl",
    "report.html",
    "settings.json",
}


@contextmanager
def files_limited_to(size_bytes):
    """No file grows past this size, not even for root. A write that crosses it is cut there."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def scan_with_limit(site, server, files, size_bytes):
    """Scan while only the server is held to a limit."""
    for name, content in files:
        (site.export / name).write_bytes(content)
        with files_limited_to(size_bytes):
            server.wait(0.3)
    return unread(server)


@pytest.fixture(autouse=True)
def quiet_terminal(monkeypatch):
    """Captured output goes to a file, which a limit on files would hit too."""
    monkeypatch.setattr("rtfmri.cli.status.StatusDisplay.refresh", lambda self: None)


@pytest.fixture
def small_disk(tmp_path):
    """An output folder that is a file system of its own."""
    (out := tmp_path / "out").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", out]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("Mounting is not allowed here.")
    yield out
    subprocess.run(["umount", "-l", out], capture_output=True)


def assert_whole(folder, volumes, sent):
    """Check every file of a run against what was scanned and what was published."""
    assert {path.name.split("_", 1)[1] for path in folder.iterdir()} >= ENDINGS
    assert not list(folder.glob(".*"))
    assert_recorded(folder, volumes)
    sent = [message for message in sent if message["run"] == folder.name]
    assert recorded_messages(folder) == sent
    table = pd.read_csv(only(folder, "*.tsv"), sep="\t")
    motion = [message["motion"] for message in of_type(sent, "volume")]
    np.testing.assert_allclose(table.loc[:, "trans_x":"rot_z"], motion)
    recording = Recording.open(folder)
    assert not recording.not_analysed


@pytest.mark.parametrize(
    ("limit_bytes", "first", "last"),
    [(500, 2, 6), slow_case(0, 0, 4), slow_case(3000, 1, COUNT), slow_case(300_000, 0, COUNT)],
)
def test_a_disk_that_is_full_for_a_while_loses_nothing(tmp_path, volumes, limit_bytes, first, last):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:COUNT])
    with site.server() as server:
        sent = site.scan(server, files[:first])
        sent += scan_with_limit(site, server, files[first:last], limit_bytes)
        for path in site.out.glob("run-001/*.[tj]s[vo]*"):
            assert path.read_bytes()[-1:] in (b"", b"\n")
        server.wait(1)
        sent += site.scan(server, files[last:])
    assert_whole(site.out / "run-001", volumes[:COUNT], sent)
    assert set(codes(sent)[:-1]) == {"recording_failed"}
    assert [alert["level"] for alert in alerts(sent, "recording_resumed")] == ["info"]


@pytest.mark.slow
def test_the_true_results_behind_sham_stay_in_step(cpu, tmp_path, volumes):
    record_runs(cpu, tmp_path / "donor", [volumes[:COUNT]], SETTINGS, SHORT_EVENTS[:1])
    sham = {"feedback": {"sham": [tmp_path / "donor"]}}
    site, files = Site(tmp_path, SETTINGS | sham, SHORT_EVENTS[:1]), mosaics(volumes[:COUNT])
    with site.server() as server:
        sent = site.scan(server, files[:1]) + scan_with_limit(site, server, files[1:5], 700)
        sent += site.scan(server, files[5:7])
        shutil.rmtree(site.out)
        sent += site.scan(server, files[7:])
    assert_whole(site.out / "run-001", volumes[:COUNT], sent)
    replaced = [message["seq"] for message in sent if message["type"] in ("feedback", "roi")]
    assert [each["seq"] for each in Recording.open(site.out).true_messages] == replaced


@pytest.mark.slow
def test_what_memory_cannot_hold_is_named_and_leaves_all_aligned(tmp_path, volumes, monkeypatch):
    room = {"VOLUME": 2 * volumes[0].data.nbytes, "MESSAGE": 2500}
    for name, size in room.items():
        monkeypatch.setattr(f"rtfmri.outputs.recording.recorder.MAX_UNSAVED_{name}_BYTES", size)
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:COUNT])
    with site.server() as server:
        sent = site.scan(server, files[:2]) + scan_with_limit(site, server, files[2:7], 500)
        server.wait(1)
        sent += site.scan(server, files[7:])
    lost = [4, 5, 6]
    stored = nib.load(only(site.out, "*_bold.nii")).get_fdata()
    assert [index for index in range(COUNT) if not stored[..., index].any()] == lost
    sidecar = json.loads(only(site.out, "*_bold.json").read_text())
    assert sidecar["MissingVolumes"] == sidecar["UnsavedVolumes"] == lost
    table = pd.read_csv(only(site.out, "*.tsv"), sep="\t")
    np.testing.assert_allclose(table["rot_z"], [m["motion"][5] for m in of_type(sent, "volume")])
    kept = recorded_messages(site.out)
    absent = [message["seq"] for message in sent if message not in kept]
    (alert,) = alerts(sent, "recording_resumed")
    assert f"volumes 4 to 6; the messages with seq {absent[0]} to {absent[-1]}." in alert["text"]
    assert Recording.open(site.out).gaps.faults == (
        "volumes 4 to 6 could not be saved",
        f"{len(absent)} of its messages are absent",
    )


@pytest.mark.slow
def test_a_server_that_stops_on_a_full_disk_says_what_is_lost(tmp_path, volumes):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:5])
    limit = files_limited_to(int(2.5 * volumes[0].data.nbytes))
    try:
        with site.server() as server:
            limit.__enter__()
            site.scan(server, files)
    finally:
        limit.__exit__(None, None, None)
    (alert,) = alerts(unread(server), "recording_incomplete")
    assert "run-001 has lost volumes 2 to 4." in alert["text"]
    assert nib.load(only(site.out, "*_bold.nii")).get_fdata().shape[3] == 2


@pytest.mark.slow
def test_a_real_disk_that_fills_across_two_runs(small_disk, tmp_path, volumes):
    site = Site(tmp_path, SETTINGS)
    files = mosaics(volumes[:COUNT]) + mosaics(volumes[:COUNT], 2)
    with site.server() as server:
        sent = site.scan(server, files[:3])
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(2**23))
        sent += site.scan(server, files[3:14])
        (small_disk / "filler").unlink()
        sent += site.scan(server, files[14:])
    for name in ("run-001", "run-002"):
        assert_whole(site.out / name, volumes[:COUNT], sent)
    assert len(alerts(sent, "recording_resumed")) == 1


@pytest.mark.slow
def test_a_disk_that_is_unmounted_in_mid_run(small_disk, tmp_path, volumes):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:COUNT])
    with site.server() as server:
        sent = site.scan(server, files[:4])
        subprocess.run(["umount", "-l", small_disk], check=True)
        sent += site.scan(server, files[4:])
    assert "unmounted" in alerts(sent, "recording_failed")[0]["text"]
    assert_whole(site.out / "run-001", volumes[:COUNT], sent)


def replace_by_another_run(out):
    shutil.rmtree(out)
    (out / "run-001").mkdir(parents=True)
    (out / "run-001/run-001_messages.jsonl").write_text('{"of":"another day"}\n')


REMOVALS = {
    "the output folder": shutil.rmtree,
    "the run's folder": lambda out: shutil.rmtree(out / "run-001"),
    "the image": lambda out: only(out, "*_bold.nii").unlink(),
    "the small files": lambda out: [path.unlink() for path in out.glob("run-001/*.json")],
    "a move": lambda out: out.rename(out.with_name("moved")),
}


@pytest.mark.parametrize("removal", ["the output folder", *map(slow_case, list(REMOVALS)[1:])])
def test_a_folder_that_goes_is_noticed_saved_again_and_recoverable(tmp_path, volumes, removal):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:COUNT])
    with site.killed_server() as server:
        sent = site.scan(server, files[:4])
        REMOVALS[removal](site.out)
        server.wait(1.5)
        assert codes(server.display.unread) == ["recording_failed", "recording_resumed"]
        sent += site.scan(server, files[4:6])
    with site.server() as server:
        server.wait(1)
        sent += site.scan(server, files[6:])
    assert_whole(site.out / "run-001", volumes[:COUNT], sent)


@pytest.mark.slow
def test_a_folder_that_goes_just_before_the_end_or_gives_way_to_another(tmp_path, volumes):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:COUNT])
    with site.server() as server:
        site.scan(server, files[:-1])
        replace_by_another_run(site.out)
        site.scan(server, files[-1:])
    assert recorded_messages(site.out / "run-001") == [{"of": "another day"}]
    assert_recorded(site.out / "run-001_again", volumes[:COUNT])
    assert Recording.open(site.out / "run-001_again").gaps.alert is None


@pytest.mark.slow
def test_an_output_folder_deleted_between_runs_gets_its_runs_back(tmp_path, volumes):
    site = Site(tmp_path, SETTINGS)
    with site.server() as server:
        sent = site.scan(server, mosaics(volumes[:COUNT]))
        shutil.rmtree(site.out)
        server.wait(2)
        assert codes(unread(server)) == ["recording_failed", "recording_resumed"]
        assert_whole(site.out / "run-001", volumes[:COUNT], sent)

        shutil.rmtree(site.out / "run-001")  # This is how room is made, and must stay so.
        server.wait(3.5)
        assert (codes(unread(server)), site.runs) == (["recording_removed"], [])
        gc.collect()  # The image has been mapped, to check it.
        links = [os.path.realpath(path) for path in Path("/proc/self/fd").glob("*")]
        assert not [link for link in links if f"{site.out}/run-001" in link]


@contextmanager
def read_only(folder, monkeypatch):
    """Refuse what a folder without write permission would, for root too. Open files still work."""

    def refusing(method):
        def call(path, *arguments, **options):
            is_there_already = method.__name__ == "mkdir" and path.exists()
            if path.parent == folder and not is_there_already:
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            return method(path, *arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("mkdir", "unlink", "replace", "write_bytes"):
            patch.setattr(Path, name, refusing(getattr(Path, name)))
        yield


def test_after_a_read_only_spell_no_run_is_recorded_twice(tmp_path, volumes, monkeypatch):
    site = Site(tmp_path, {"scanner": {"volumes": 3}})
    with site.killed_server() as server:
        site.scan(server, mosaics(volumes[:3]))
        with read_only(site.out, monkeypatch):
            assert "recording_failed" in codes(site.scan(server, mosaics(volumes[:3], 2)))
        site.scan(server, mosaics(volumes[:3], 3))
    runs = site.runs
    with site.server() as server:
        server.wait(1)
        assert (codes(unread(server)), site.runs) == (["recovered"], runs)
    assert runs == ["run-001", "run-002", "run-003"]
    assert_recorded(site.out / "run-002", volumes[:3])


@pytest.mark.slow
def test_a_server_killed_during_the_spell_is_not_continued(tmp_path, volumes):
    site = Site(tmp_path, {"scanner": {"volumes": 3}})
    with site.killed_server() as server:
        site.scan(server, mosaics(volumes[:3]))
        scan_with_limit(site, server, mosaics(volumes[:2], 2), 1000)
        shutil.copytree(site.out, tmp_path / "in-the-spell")
    shutil.rmtree(site.out)
    (tmp_path / "in-the-spell").rename(site.out)
    with site.server() as server:
        server.wait(1)
        (alert,) = unread(server)
    assert "not been able to save" in alert["text"]
