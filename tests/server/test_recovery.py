"""Real servers, killed and started again with the same command."""

import gzip
import json
import os
import random
import threading
import time

import pytest

from rtfmri.core.model import model_bytes
from rtfmri.inputs.study.events import events_text
from tests.lab import Lab
from tests.outputs.bridges import wire
from tests.support import (
    HAND_EVENTS,
    assert_recorded,
    codes,
    edited,
    exported,
    feedback,
    free_port,
    indices,
    mosaics,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    save_4d,
    slow_case,
    sphere,
    write_files,
)

VOLUMES = 24


def results(folder):
    """Return all that a recording holds, but for times and the alert about the restart."""
    files = {
        path.name.removeprefix(folder.name): path.read_bytes()
        for path in folder.iterdir()
        if not path.name.endswith(
            ("messages.jsonl", "results.jsonl", "settings.json", ".npz", ".html")
        )
    }
    files = {name: gzip.decompress(c) if name.endswith(".gz") else c for name, c in files.items()}
    # An image's header names the run that it is of.
    files = {name: c.replace(folder.name.encode(), b"run-NNN") for name, c in files.items()}
    varying = {"time", "latency_ms", "stale", "seq", "run"}
    messages = [m for m in recorded_messages(folder) if m.get("code") != "recovered"]
    return files, [{key: m[key] for key in m.keys() - varying} for m in messages]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_killed_at_twenty_random_moments(tmp_path, hands, outcome):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    (tmp_path / "events.tsv").write_text(events_text(HAND_EVENTS[:2]))
    options = ("--model", tmp_path / "model.npz", "--events", tmp_path / "events.tsv")
    rng, formats, unbroken = random.Random(0), ["mosaic", "ge", "nifti", "parrec", "enhanced"], {}

    def scan(folder, files_by_volume):
        for files in files_by_volume:
            write_files(folder, files)
            time.sleep(0.03)

    with Lab(tmp_path, "--volumes", VOLUMES, *options) as lab:
        lab.start()
        for trial in range(25):
            name = formats[trial % 5]
            files, at_the_end = exported(hands[:VOLUMES], name), trial >= 23
            held_back = [] if at_the_end else files.pop()
            scanner = threading.Thread(target=scan, args=(lab.export / f"{trial}", files))
            scanner.start()
            if name in unbroken:
                # The last two aim at the end, when the maps are written.
                lab.until("volume", index=VOLUMES - 1 if at_the_end else rng.randrange(VOLUMES - 1))
                time.sleep(rng.uniform(0, 0.04))
                lab.kill()
                lab.start()
            scanner.join()
            write_files(lab.export / f"{trial}", held_back)
            folder = lab.out / lab.until("run_end")[-1]["run"]
            assert folder.name == f"run-{trial + 1:03d}"
            assert results(folder) == unbroken.setdefault(name, results(folder)), (trial, name)
            assert [m for m in lab.received if m["run"] == folder.name] == recorded_messages(folder)
    lab.assert_each_message_came_once()
    assert len(of_type(lab.received, "classification")) == 25 * VOLUMES
    assert sum(m.get("code") == "recovered" and bool(m["run"]) for m in lab.received) >= 18


@pytest.mark.slow
def test_a_visit_keeps_its_calibration_its_gaps_and_its_count_of_runs(tmp_path, hands):
    (tmp_path / "events.tsv").write_text(events_text(HAND_EVENTS))
    (tmp_path / "study.toml").write_text(
        "[scanner]\nvolumes = 12\n[calibration]\nruns = [1]\nvolumes = 125\nevents = 'events.tsv'"
    )
    first, second, third = mosaics(hands), mosaics(hands[:12], 2), mosaics(hands[:12], 3)
    with Lab(tmp_path, "--study", tmp_path / "study.toml", "--runs", 3) as lab:
        write_files(lab.export, mosaics(hands[:3], 9))
        lab.start()
        write_files(lab.export, first)
        lab.until("volume", index=124)
        lab.kill()  # While it trains.
        lab.start()
        assert len(of_type(lab.until("run_end"), "calibration")) == 1
        write_files(lab.export, second[:3] + second[5:8])
        lab.until("volume", index=7)
        write_files(lab.export, second[3:4])
        lab.until("alert", code="volume_late")
        lab.kill()
        with next(lab.out.glob("run-002/*.jsonl")).open("ab") as file:
            file.write(b'{"type":"volu')
        write_files(lab.export, second[8:] + third[:3] + third[5:])
        lab.start()
        lab.until("run_end", run="run-003")
        assert lab.server.wait() == 0
    lab.assert_each_message_came_once()
    broken, whole = (recorded_messages(lab.out / name) for name in ("run-002", "run-003"))
    assert len(of_type(broken, "classification")) == 10
    assert numbers(broken) == numbers(whole)
    sidecar = json.loads((lab.out / "run-002/run-002_bold.json").read_text())
    assert (sidecar["MissingVolumes"], sidecar["LateVolumes"]) == ([4], [3])
    assert sorted(path.name for path in lab.out.iterdir()) == ["run-001", "run-002", "run-003"]


@pytest.mark.parametrize(
    "reason", ["settings have changed", slow_case("minutes ago"), slow_case("cannot be read")]
)
def test_a_run_that_cannot_be_continued_is_left_as_it_is(tmp_path, volumes, reason):
    with Lab(tmp_path) as lab:
        lab.start()
        write_files(lab.export, mosaics(volumes[:3]))
        lab.until("volume", index=2)
        lab.kill()
        before, (journal,) = results(lab.out / "run-001"), lab.out.glob(".server*")
        if reason == "settings have changed":
            lab.options += ["--smooth", 3]
        elif reason == "minutes ago":
            os.utime(journal, (0, time.time() - 3600))
        else:
            journal.write_text("{}\n")
        lab.start()
        write_files(lab.export, mosaics(volumes[:2], number=2))
        messages = lab.until("volume", index=1)
    assert (codes(messages), indices(messages)) == (["not_recovered"], [0, 1])
    assert reason in messages[0]["text"]
    assert "server_restarted" in lab.notices
    assert results(lab.out / "run-001") == before


@pytest.mark.slow
def test_a_volume_stalled_among_uncounted_slices_survives_a_kill(tmp_path, volumes):
    first, second, last = (
        [(name, edited(content, Manufacturer="CANON_MEC")) for name, content in files]
        for files in exported(volumes[:3], "ge")
    )
    with Lab(tmp_path, "--volumes", 3) as lab:
        lab.start()
        write_files(lab.export, first + second + last[:9])
        lab.until("alert", code="volume_incomplete")
        time.sleep(0.1)
        lab.kill()
        lab.start()
        write_files(lab.export, last[9:])
        lab.until("run_end")
    assert_recorded(lab.out, volumes[:3])


@pytest.mark.slow
def test_what_came_to_a_share_mounted_meanwhile_is_told_apart_by_time(tmp_path, volumes):
    with Lab(tmp_path) as lab:
        lab.export.rmdir()
        lab.start()
        lab.kill()
        write_files(lab.export / "old", mosaics(volumes[:3]))
        for path in (lab.export / "old").iterdir():
            os.utime(path, (0, 0))
        for volume in volumes[:4]:  # Two runs, with nothing but a pause between them.
            path = save_4d(lab.export / f"vol_{volume.index}.nii", [volume])
            os.utime(path, (0, time.time() + 20 * (volume.index // 2)))
        lab.start()
        messages = lab.until("volume", run="run-002", index=1)
    assert indices(messages) == [0, 1, 0, 1]


def test_a_localizers_roi_sham_and_a_bridge_outlive_a_kill(cpu, tmp_path, hands, volumes):
    events = HAND_EVENTS[:2]
    (tmp_path / "events.tsv").write_text(events_text(events))
    length = round((events[-1].onset_s + events[-1].duration_s) / 2)
    donor = {"rois": {"motor": sphere()}}
    record_runs(cpu, tmp_path / "donor", [volumes[:length]], donor, events)
    (tmp_path / "study.toml").write_text(
        f"glm.events = 'events.tsv'\nscanner.volumes = {length}\nlocalizer.runs = [1]\n"
        f"rois.motor = {{ contrast = '{events[0].condition}', voxels = 9 }}\n"
        f"feedback.sham = ['donor']\nbridges.pyneal.port = {(port := free_port())}\n"
    )
    with Lab(tmp_path, "--study", tmp_path / "study.toml") as lab:
        lab.start()
        for name in ("1", "2"):
            write_files(lab.export / name, mosaics(hands[:length]))
            lab.until("run_end")
        files = mosaics(hands[:length])
        write_files(lab.export / "3", files[:20])
        lab.until("feedback", index=19)
        lab.kill()
        lab.start()
        write_files(lab.export / "3", files[20:])
        lab.until("run_end")
        wire.eventually(lambda: wire.ask_pyneal(port, b"%d" % (length - 1))["foundResults"])
        answers = [wire.ask_pyneal(port, b"%d" % index)["motor"] for index in range(length)]
    lab.assert_each_message_came_once()
    assert answers == feedback(recorded_messages(tmp_path / "donor"), "motor")
    assert results(lab.out / "run-003") == results(lab.out / "run-002")
    unbroken, broken = (
        numbers(map(json.loads, only(lab.out / run, "*_results.jsonl").read_text().splitlines()))
        for run in ("run-002", "run-003")
    )
    assert broken == unbroken
    assert feedback(broken, "motor") != answers
