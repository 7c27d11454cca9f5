"""A restart with the wrong command loses nothing, and calibration goes on across a restart."""

import os
import shutil
import time
from unittest import mock

import numpy as np
import pytest

from rtfmri.core.model import read_model
from rtfmri.core.results import RunRole
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.server.runner import Runner
from rtfmri.server.study_digests import differing_settings, study_digests
from tests.lab import Lab
from tests.server.restarts import Site, alerts, unread
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    assert_recorded,
    codes,
    indices,
    mosaics,
    of_type,
    save_image,
    small_run,
    sphere,
    write_files,
)

SIX = {"scanner": {"volumes": 6}}
SMOOTHED = {"preprocess": {"smooth_fwhm_mm": 3}}


@pytest.mark.slow
def test_the_right_command_recovers_after_a_stopped_and_a_killed_mistake(tmp_path, volumes):
    files = mosaics(volumes[:6])
    with Lab(tmp_path, "--volumes", 6) as lab:
        right = list(lab.options)
        lab.start()
        write_files(lab.export, files[:3])
        lab.until("volume", index=2)
        lab.kill()
        for mistake, name in ((["--smooth", 3], "smooth_fwhm_mm"), (["--skip", 1], "scanner.skip")):
            lab.options = right + mistake
            lab.start()
            assert name in lab.until("alert", code="not_recovered")[-1]["text"]
            (lab.server.terminate if "--smooth" in mistake else lab.server.kill)()
            lab.server.wait()
        write_files(lab.export, files[3:])
        lab.options = right
        lab.start()
        assert lab.until("run_end")[-1]["run"] == "run-001"
        lab.server.terminate()
        lab.server.wait()
    assert_recorded(lab.out, volumes[:6])
    assert [path.name for path in lab.out.iterdir()] == ["run-001"]


@pytest.mark.slow
def test_a_mistaken_server_that_took_the_rest_of_the_run_has_not_moved_on(tmp_path, volumes):
    site, files = Site(tmp_path, SIX), mosaics(volumes[:6])
    with site.killed_server() as server:
        site.scan(server, files[:3])
    with site.server({"output": {"label": "Surname"}}) as server:
        messages = site.scan(server, files[3:], 2.0)
        journals = b"".join(path.read_bytes() for path in site.out.glob(".server*-1"))
    assert of_type(messages, "run_end")
    (alert,) = alerts(messages, "not_recovered")
    assert "(output.label)" in alert["text"]
    assert "Surname" not in alert["text"]
    assert journals
    assert str(tmp_path).encode() not in journals
    with site.server() as server:
        messages = server.until("run_end")
    assert (codes(messages), indices(messages)) == (["recovered"], [3, 4, 5])
    assert_recorded(site.out / "run-001", volumes[:6])


@pytest.mark.slow
@pytest.mark.parametrize("reason", ["has recorded a run since", "minutes ago"])
def test_a_server_that_has_been_left_behind_is_not_continued(tmp_path, volumes, reason):
    site = Site(tmp_path, SIX)
    with site.killed_server() as server:
        site.scan(server, mosaics(volumes[:3]))
    with site.server(SMOOTHED) as server:
        if reason != "minutes ago":
            site.scan(server, mosaics(volumes[:6], 2))
    if reason == "minutes ago":
        (kept,) = site.out.glob(".server*")
        os.utime(kept, (0, time.time() - 3600))
    runs = site.runs
    with site.server() as server:
        server.wait(1)
        (alert,) = unread(server)
    assert (alert["code"], site.runs) == ("not_recovered", runs)
    assert reason in alert["text"]
    assert not list(site.out.glob(".server*"))


@pytest.mark.slow
def test_a_mistake_that_is_killed_and_repeated_still_names_the_setting(tmp_path, volumes):
    site = Site(tmp_path, SIX)
    with site.killed_server() as server:
        site.scan(server, mosaics(volumes[:3]))
    for _ in range(2):
        with site.killed_server(SMOOTHED) as server:
            assert "smooth_fwhm_mm" in server.until("alert", code="not_recovered")[-1]["text"]
    with site.server() as server:
        assert server.until("alert")[-1]["code"] == "recovered"


def test_each_file_that_differs_is_named_by_its_setting(tmp_path, volumes):
    affine = volumes[0].series.grid.affine
    for name, volume in (("a", volumes[0]), ("copy", volumes[0]), ("b", volumes[1])):
        save_image(tmp_path / f"{name}.nii", volume.data, affine)
        (tmp_path / f"{name}.tsv").write_text(events_text(SHORT_EVENTS[: 2 + volume.index]))

    def digests(name, **more):
        files = {
            "preprocess": {"reference": tmp_path / f"{name}.nii"},
            "glm": {"events": tmp_path / f"{name}.tsv"},
        }
        return study_digests(load_study(validate(files | more)), "salt")

    first = digests("a")
    assert differing_settings(digests("copy"), first) == []
    assert differing_settings(digests("b"), first) == ["preprocess.reference", "glm.events"]
    assert differing_settings(digests("a", scanner={"watch": tmp_path}), first) == ["scanner.watch"]
    assert "rois.m.radius_mm" in differing_settings(digests("a", rois={"m": sphere()}), first)
    (tmp_path / "a.tsv").write_text(events_text(SHORT_EVENTS))
    assert differing_settings(digests("a"), first) == []


@pytest.mark.slow
def test_a_server_whose_events_file_was_edited_is_continued(tmp_path, volumes):
    (events := tmp_path / "events.tsv").write_text(events_text(SHORT_EVENTS[:1]))
    site = Site(tmp_path, SIX | {"glm": {"events": events}})
    with site.killed_server() as server:
        site.scan(server, mosaics(volumes[:6]))
    events.write_text(events_text(SHORT_EVENTS[:2]))
    with site.server() as server:
        messages = site.scan(server, mosaics(volumes[:1], 2))
    assert "glm.events has changed" in alerts(messages, "recovered")[0]["text"]
    assert len(of_type(messages, "run_start")[0]["events"]) == 2


@pytest.mark.slow
def test_calibration_that_is_first_asked_for_after_a_restart_is_pooled(tmp_path, hands):
    settings = {"scanner": {"volumes": 125}, "calibration": {"runs": [1]}}
    first, second = mosaics(hands), mosaics(small_run(2, HAND_EVENTS, 125, motion=0.2), 2)
    runners, connect = [], Runner.get_ready

    def calibrate_again(site, server, before=lambda: None):
        server.wait(1)
        before()
        runners[-1].session.choose(RunRole.CALIBRATION)
        server.wait(1)
        write_files(site.export, second)
        messages = server.until("run_end", run="run-002")
        return messages, read_model(site.out / "run-002/run-002_model.npz").network.weights

    def get_ready(runner):
        runners.append(runner)
        connect(runner)

    (tmp_path / "site").mkdir()
    site = Site(tmp_path / "site", settings, HAND_EVENTS)
    with mock.patch.object(Runner, "get_ready", get_ready):
        with site.server() as server:
            write_files(site.export, first)
            server.until("run_end")
            server.wait(1)
            shutil.copytree(site.out, tmp_path / "at-the-kill")
            _, unbroken = calibrate_again(site, server)
        for is_damaged in (False, True):
            shutil.rmtree(site.out)
            shutil.copytree(tmp_path / "at-the-kill", site.out)
            for name, _ in second:
                (site.export / name).unlink()
            image = site.out / "run-001/run-001_bold.nii"
            with site.server() as server:
                damage = image.unlink if is_damaged else lambda: None
                messages, weights = calibrate_again(site, server, damage)
            assert len(alerts(messages, "calibration_not_pooled")) == is_damaged
            is_pooled = weights.shape == unbroken.shape and np.allclose(weights, unbroken)
            assert is_pooled != is_damaged
