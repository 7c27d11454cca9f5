"""The operator's page in Chromium, on a live server."""

import json
import os
import re
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from playwright.sync_api import expect

from rtfmri.core.messages import ENDINGS
from rtfmri.core.model import model_bytes
from rtfmri.core.results import Alert
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.file import validate
from rtfmri.outputs.dashboard.host import Dashboard
from tests.lab import Lab
from tests.outputs.dashboard.site import BARE_START, dashboard, end_run, pixels, warm
from tests.support import (
    HAND_EVENTS,
    MARKUP,
    SHORT_EVENTS,
    codes,
    command,
    edited,
    free_port,
    indices,
    mosaics,
    of_type,
    only,
    recorded_messages,
    save_4d,
    sphere,
    until,
    write_files,
)

RIGHT_OF_THE_MIDLINE = re.compile(r"Voxel at \([34]\d, \u2212[12]\d, [456]\d\) mm")
LEFT_OF_THE_MIDLINE = re.compile(r"Voxel at \(\u2212[34]\d, \u2212[12]\d, [456]\d\) mm")


def expect_points(page, count, *plots):
    for name in plots:
        expect(page.locator(name)).to_have_attribute("data-points", str(count))


def close_after_its_server(page):
    """Chromium itself logs each request that fails."""
    page.close()
    page.errors[:] = [text for text in page.errors if "net::ERR_" not in text]


def test_a_run_from_waiting_to_its_report(tmp_path, export, page, hand_files, outcome):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    study = {"classifier": {"model": tmp_path / "model.npz"}, "rois": {"motor": sphere()}}
    study |= {"scanner": {"volumes": 100}, "glm": {"window_volumes": 50}}
    plots = ("#plot-feedback-0", "#plot-classes", "#plot-fd", "#plot-latency", "#voxel")
    files, state, caption = hand_files[:100], page.locator("#state"), page.locator("#voxel b")
    with dashboard(tmp_path, study, HAND_EVENTS) as client:
        page.goto(client.url)
        expect(state).to_have_text("Waiting")
        expect(page.locator("#end")).to_be_disabled()

        write_files(export, files[:20])
        expect_points(page, 20, *plots)
        fd = page.locator("#plot-fd canvas")
        inked = np.nonzero(pixels(fd).min(axis=2) > 200)[1].max()
        expect(state).to_have_text("Late")
        expect(page.locator("#banner")).to_contain_text("No volume has come")
        write_files(export, files[20:90])
        expect(state).to_have_text("Running")
        expect_points(page, 90, *plots)
        assert np.nonzero(pixels(fd).min(axis=2) > 200)[1].max() > 2 * inked
        newest = until(client, "volume", index=89)[-1]
        expect(page.locator("#still dd").first).to_have_text("3.0 of 3.0 min")
        expect(page.locator("#tsnr dd")).to_have_text(f"{newest['tsnr']:.0f}")
        expect(page.locator("#fd dd")).to_have_text(f"{newest['fd']:.2f}")

        # The axial plane is the last of the three, and has the person's right on its right.
        planes, sides = page.locator("#planes"), {}
        page.fill("#threshold", "5")
        for hand, place in (("right", LEFT_OF_THE_MIDLINE), ("left", RIGHT_OF_THE_MIDLINE)):
            page.select_option("#contrast", f"{hand}_hand")
            expect(caption).to_have_text(place)
            shown = pixels(planes)
            axial = shown[:, (start := int(0.71 * shown.shape[1])) :]
            head = np.nonzero((np.ptp(axial, axis=2) < 3) & (axial[..., 0] > 90))[1]
            rows, columns = warm(axial)
            sides[hand] = columns.mean() - np.median(head)
        assert sides["left"] > 15
        assert sides["right"] < -15

        mirrored = {"x": start + np.median(head) - sides["left"], "y": rows.mean()}
        planes.click(position=mirrored)
        expect(caption).to_have_text(LEFT_OF_THE_MIDLINE)
        page.check("#window")
        page.fill("#threshold", "20")
        assert len(warm(pixels(planes))[0]) == 0

        chosen = caption.text_content()
        page.reload()
        expect_points(page, 90, *plots)
        expect(caption).to_have_text(chosen)
        expect(page.locator("#threshold")).to_have_value("20")
        expect(page.locator("#window")).to_be_checked()
        expect(page.locator("#count")).to_contain_text("90 of 100")

        write_files(export, files[90:])
        expect(state).to_have_text("Ended")
        expect(page.locator("#log")).to_contain_text("beyond the run's end")
        with page.expect_popup() as opened:
            page.click("#report")
        expect(opened.value.locator("h1")).to_have_text("run-001")
        page.close()


@pytest.mark.slow
def test_each_control(tmp_path, export, page, hands, hand_files):
    reply, files = page.locator("#reply"), hand_files
    with dashboard(tmp_path, events=HAND_EVENTS) as client:
        page.goto(client.url)
        page.click("[data-role=calibration]")
        expect(page.locator("[aria-pressed=true]")).to_have_text("Calibration")
        page.click("[data-role=localizer]")
        expect(page.locator("[aria-pressed=true]")).to_have_text("Localizer")
        page.click("[data-role=calibration]")
        expect(reply).to_have_text("The next run is a calibration run.")
        write_files(export, files[:120])
        assert until(client, "run_start")[-1]["role"] == "calibration"

        # A double click only arms the button. The seconds until it disarms are put to use.
        expect(page.locator("#end")).to_be_enabled()
        page.evaluate(
            "document.querySelector('#end').click(); document.querySelector('#end').click()"
        )
        expect(page.locator("#end")).to_have_text("Click again to end run-001")

        expect_points(page, 120, "#voxel")
        expect(page.locator("#voxel b")).to_have_text(RIGHT_OF_THE_MIDLINE)

        page.fill("#roi-name", "hand")
        page.fill("#roi-voxels", "12")
        page.fill("#threshold", "19")
        page.click("#roi button")
        expect(reply).to_contain_text("not above z = 19")
        page.fill("#threshold", "3")
        page.click("#roi button")
        expect(reply).to_contain_text("'hand' is 12 voxels of 'left_hand'")
        made = nib.load(only(tmp_path, "*_desc-made_roi.nii.gz"))
        centre_mm = nib.affines.apply_affine(made.affine, np.argwhere(made.get_fdata())).mean(0)
        assert np.linalg.norm(centre_mm - sphere()["centre_mm"]) < 6

        origin = json.loads(only(tmp_path, "*_desc-made_roi.json").read_text())
        assert (origin["contrast"], origin["threshold_z"]) == ("left_hand", 3)
        expect(page.locator("#image-note")).to_have_text("ROIs are outlined.")

        expect(page.locator("#end")).to_have_text("End the run")
        assert client.status()["state"] == "running"
        end_run(page)
        first = until(client, "run_end")
        assert (first[-1]["reason"], len(of_type(first, "calibration"))) == ("operator", 1)
        expect(page.locator("#count")).to_contain_text("ended by the operator")

        write_files(export, files[120:])  # The scanner has not been stopped yet.
        write_files(export / "next", mosaics(hands[:5], 2))
        second = until(client, "feedback", index=4, name="hand")
        (start,) = of_type(second, "run_start")
        assert (start["series_number"], start["role"], start["rois"]) == (2, None, ["hand"])
        assert (indices(second), codes(second)) == ([0, 1, 2, 3, 4], [])
        expect_points(page, 5, "#plot-feedback-0", "#plot-classes")

        headless = os.environ | {"SDL_VIDEODRIVER": "dummy"}
        keyboard = command("app", "keyboard", "--port", client.port)
        with subprocess.Popen(keyboard, env=headless) as app:
            try:
                expect(page.locator("#apps")).to_have_text("keyboard")
                expect(page.locator("#picture")).to_have_js_property("naturalWidth", 480)
                page.fill("#question-text", MARKUP)
                page.press("#question-text", "Enter")
                shown = until(client, "app_event", app="keyboard", name="question")[-1]
                assert shown["data"]["text"] == MARKUP
            finally:
                app.kill()
        expect(page.locator("#apps")).to_contain_text("No app is connected.")
        expect(page.locator("#picture")).to_be_hidden()
        page.close()


def test_a_lost_server_is_shown_until_another_takes_its_place(page):
    settings = validate({"network": {"port": free_port()}})
    with Dashboard(settings) as first:
        first.tell("schedule", next="feedback")
        page.goto(first.url)
        expect(page.locator("#state")).to_have_text("Waiting")
    expect(page.locator("#state")).to_have_text("No server")
    expect(page.locator("[data-role=localizer]")).to_be_disabled()
    with Dashboard(settings) as second:
        second.tell("schedule", next="localizer")
        expect(page.locator("[aria-pressed=true]")).to_have_text("Localizer")
        expect(page.locator("#state")).to_have_text("Waiting")
        close_after_its_server(page)


@pytest.mark.slow
def test_a_lost_server_is_shown_and_its_successor_remembers_the_orders(tmp_path, page, hands):
    (tmp_path / "events.tsv").write_text(events_text(HAND_EVENTS))
    (tmp_path / "study.toml").write_text("glm.events = 'events.tsv'\nscanner.end_after_s = 3600")
    files = mosaics(hands[:62])
    with Lab(tmp_path, "--study", tmp_path / "study.toml") as lab:
        lab.start()
        page.goto(f"http://localhost:{lab.port + 2}")
        write_files(lab.export, files[:60])
        expect_points(page, 60, "#plot-fd", "#voxel")
        expect(page.locator("#voxel b")).to_have_text(RIGHT_OF_THE_MIDLINE)
        page.fill("#roi-name", "hand")
        page.click("#roi button")
        expect(page.locator("#log")).to_contain_text("'hand'")
        page.click("[data-role=localizer]")
        expect(page.locator("#log")).to_contain_text("a localizer run")
        assert page.errors == []

        lab.kill()
        expect(page.locator("#state")).to_have_text("No server")
        expect(page.locator("#banner")).to_contain_text("Connection lost")
        expect(page.locator("#end")).to_be_disabled()
        lab.start()
        write_files(lab.export, files[60:])
        expect_points(page, 62, "#plot-fd", "#voxel")
        expect(page.locator("#log")).to_contain_text("The server was restarted")
        expect(page.locator("[aria-pressed=true]")).to_have_text("Localizer")
        end_run(page)
        expect(page.locator("#state")).to_have_text("Ended")

        lab.kill()  # The last run's images must outlive this too.
        expect(page.locator("#banner")).to_contain_text("Server gone")
        lab.start()
        page.reload()
        expect(page.locator("#voxel b")).to_have_text(RIGHT_OF_THE_MIDLINE)
        page.fill("#roi-name", "again")
        page.click("#roi button")
        expect(page.locator("#log")).to_contain_text("'again'")
        assert "run-001" in page.request.get(f"{page.url}report").text()
        page.click("[data-role=feedback]")
        expect(page.locator("[aria-pressed=true]")).to_have_text("Feedback")
        write_files(lab.export / "next", mosaics(hands[:5], 2))
        assert lab.until("run_start", series_number=2)[-1]["rois"] == ["hand", "again"]
        close_after_its_server(page)


@pytest.mark.slow
def test_names_stay_text_and_alerts_stay_until_dismissed(tmp_path, export, page, volumes):
    events = [replace(event, condition=MARKUP) for event in SHORT_EVENTS]
    scan = [*volumes[:9], replace(volumes[9], data=0 * volumes[9].data), *volumes[10:20]]
    private = {"SeriesDescription": MARKUP, "PatientName": "Sample^Secret"}
    files = [(name, edited(content, **private)) for name, content in mosaics(scan)]
    study = {"rois": {MARKUP: sphere()}, "scanner": {"volumes": 20}}
    with dashboard(tmp_path, study, events) as client:
        write_files(export, files)
        until(client, "run_end")
        page.goto(client.url)
        expect(page.locator("#censored dd").first).to_have_text("1 of 20 (5 %)")
        client.announce(MARKUP)
        for place in ("#apps", "#contrast", "#conditions", "#plot-feedback-0"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        page.fill("#roi-name", f"{MARKUP}2")
        page.fill("#threshold", "0")
        page.click("#roi button")
        expect(page.locator("#log")).to_contain_text(MARKUP)
        assert page.locator("img:not(#picture)").count() == 0
        assert "Secret" not in page.content()

        page.reload()
        expect(page.locator("#banner")).to_have_attribute("data-level", "warning")
        for words in ("Volume 9", "beyond the run's end"):
            expect(page.locator("#banner")).to_contain_text(words)
            page.click("#dismiss")
        page.reload()
        expect(page.locator("#log")).to_contain_text("Volume 9")
        expect(page.locator("#banner")).to_have_attribute("data-level", "none")

        page.goto(f"{client.url}/report")
        expect(page.locator("h3")).to_have_text(MARKUP)
        assert page.locator("img:not([src^='data:'])").count() == 0
        assert "Secret" not in page.content()


def test_no_scan_is_invited_before_the_folder_is_watched(page):
    with Dashboard(validate({"network": {"port": free_port()}})) as early:
        page.goto(early.url)
        expect(page.locator("#scan")).to_have_text("Do not start the scanner yet.")
        early.tell("schedule", next="feedback")
        expect(page.locator("#scan")).to_have_text("Start the scanner when ready.")

        # An old error must not hide a new warning, and dismissing one must not dismiss the other.
        for when, message in enumerate(
            [
                Alert("error", "a", "Old.").to_message(),
                BARE_START | {"skip": 1e10},
                Alert("warning", "b", "New.").to_message(),
            ],
            1,
        ):
            early.publish(message | {"time": when})
        early.refresh(SimpleNamespace(space=None, files=None))
        expect(page.locator("#banner-text")).to_have_text("New.")
        page.click("#dismiss")
        expect(page.locator("#banner-text")).to_have_text("Old.")

        early.publish(Alert("error", "preprocessing_failed", "Off.").to_message() | {"time": 4})
        early.refresh(SimpleNamespace(space=None, files=None))
        expect(page.locator("#state")).to_have_text("Not analysed")
        expect(page.locator("#banner-text")).to_have_text("Off.")
        early.publish(Alert("info", "head_found", "On.").to_message() | {"time": 5})
        early.refresh(SimpleNamespace(space=None, files=None))
        expect(page.locator("#state")).to_have_text("Running")
        expect(page.locator("#banner-text")).to_have_text("Old.")
        page.close()


def test_a_run_without_events_offers_the_t1_and_every_ending_has_words(page):
    with Dashboard(validate({"network": {"port": free_port()}})) as pages:

        def send(message):
            pages.publish(message | {"time": 1})
            pages.refresh(SimpleNamespace(space=None, files=None))

        page.goto(pages.url)
        send(BARE_START)
        send({"type": "alignment", "name": "aligned", "method": "t1", "text": "Aligned."})
        pages.tell("alignment", name="aligned")
        expect(page.locator("#t1")).to_be_visible()
        expect(page.locator("#threshold")).to_be_hidden()
        for reason, words in ENDINGS.items():
            send({"type": "run_end", "reason": reason, "received": 0, "missing": 0})
            expect(page.locator("#count")).to_contain_text(re.compile(words.split()[-1] + "$"))
        page.close()


@pytest.mark.slow
def test_a_paced_replay_has_a_dashboard_that_can_end_it(tmp_path, page, hands):
    options = ("--out", tmp_path / "out", "--speed", 2, "--port", free_port())
    replay = command("replay", save_4d(tmp_path / "bold.nii", hands), *options)
    with subprocess.Popen(replay, stdout=subprocess.PIPE, text=True) as process:
        try:
            page.goto(process.stdout.readline().split()[-1])
            expect(page.locator("#no-images")).to_be_hidden()
            expect(page.locator("[data-role=localizer]")).to_be_disabled()
            end_run(page)
            assert process.wait(60) == 0
        finally:
            process.kill()
    close_after_its_server(page)
    assert recorded_messages(tmp_path)[-1]["reason"] == "operator"
