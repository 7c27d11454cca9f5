"""What the pages show of a run that goes badly."""

import json
import time
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from rtfmri.core.results import Alert, Classification, HoldReason
from rtfmri.inputs.study.file import validate
from rtfmri.outputs.dashboard.host import Dashboard
from rtfmri.outputs.dashboard.notices import NoticeLog
from rtfmri.outputs.dashboard.state import DashboardState
from simulator.head_motion import move_head, restless
from tests.lab import Lab
from tests.outputs.dashboard.site import BARE_START, end_run
from tests.outputs.dashboard.test_operator import close_after_its_server
from tests.support import codes, free_port, mosaics, of_type, recorded_messages, write_files


@pytest.mark.slow
def test_a_restless_run_has_the_same_figures_everywhere_even_after_a_restart(tmp_path, page, hands):
    (tmp_path / "study.toml").write_text("scanner.end_after_s = 3600")
    files = mosaics(list(move_head(hands[:40], restless(1, 3.5, 2.0, from_s=16))))
    with Lab(tmp_path, "--study", tmp_path / "study.toml") as lab:
        lab.start()
        write_files(lab.export, files[:25])
        lab.until("volume", index=24)
        lab.kill()
        lab.start()
        write_files(lab.export, files[25:])
        lab.until("volume", index=39)
        page.goto(f"http://localhost:{lab.port + 2}")
        end_run(page)
        expect(page.locator("#state")).to_have_text("Ended")

        messages = recorded_messages(lab.out)
        volumes = of_type(messages, "volume")
        bad = sum(volume["fd"] > 0.5 or not volume["usable"] for volume in volumes)
        assert bad > 25
        assert codes(messages).count("head_motion") > 20
        assert codes(messages).count("run_censored") == 1
        figures = (f"{bad} of 40", "FD above 0.5 mm", f"{(40 - bad) / 30:.1f} of 1.3 min")
        for _ in range(2):
            for words in figures:
                expect(page.locator("#tiles")).to_contain_text(words)
            expect(page.locator("#censored")).to_have_class("bad")
            expect(page.locator("#banner")).to_contain_text("Most volumes are censored")
            moved = page.locator("#log li", has_text="The head moved")
            expect(moved).to_have_count(1)
            expect(moved).to_contain_text(f"({codes(messages).count('head_motion')} like this")
            page.reload()
        page.goto(f"{page.url}report")
        for words in figures:
            expect(page.locator("#censoring")).to_contain_text(words)
        close_after_its_server(page)


def test_the_pages_begin_anew_when_a_run_gets_another_reference():
    """A page keeps a grid until the epoch changes, and the old maps are not of the new space."""
    settings = {"fd_alert_mm": 0.5, "censor_fd_mm": None, "censor_after": 0, "bridges": []}
    settings["glm"] = {"threshold_z": 3.1, "window_volumes": None}
    state = DashboardState(settings, lambda _: None)

    def take(kind, **fields):
        state.take(SimpleNamespace(fields={"kind": kind, **fields}))
        return json.loads(state.poll("", 0, [("task", False)], "operator"))

    started = take("messages", messages=[BARE_START | {"run": "run-001"}])
    take("space", run="run-001")
    before = take("map", contrast="task", window=False, index=20)
    after = take("space", run="run-001")
    assert started["epoch"] == before["epoch"] != after["epoch"]
    assert (before["maps"], after["maps"]) == ([20], [None])
    assert after["messages"] == before["messages"]


def test_no_flood_pushes_an_error_out_of_the_log():
    log = NoticeLog()
    log.add(Alert("error", "recording_failed", "The disk is full.").to_message() | {"time": 0})
    for when in range(1, 300):
        log.begin_run()
        log.add(Alert("warning", "head_motion", "Moved.").to_message() | {"time": when})
        log.add({"type": "operator", "text": "An order.", "time": when})
    entries = log.entries()
    assert entries[0]["lines"] == ["The disk is full."]
    assert len(entries) < 250


def test_a_flood_hides_nothing_and_a_held_class_is_shown_as_held(page):
    times = count(time.time() + 3600)  # So that the run is never late.
    volume = {"type": "volume", "matrix": [], "usable": True, "motion": np.zeros(6)}
    volume |= {"fd": 2.0, "dvars": 1, "latency_ms": 1}
    with Dashboard(validate({"network": {"port": free_port()}})) as pages:

        def send(*results):
            for result in results:
                message = result if isinstance(result, dict) else result.to_message()
                pages.publish(message | {"time": next(times)})
            pages.refresh(SimpleNamespace(space=None, files=None))

        send(BARE_START | {"classes": ["left", "rest"], "contrasts": []})
        send(Alert("error", "recording_failed", "The disk is full."))
        for index in range(300):
            send(volume | {"index": index}, Alert("warning", "head_motion", f"At {index}.", index))
            if index == 50:
                send(Alert("warning", "motion_follows_task", "It follows."))
        send(Classification(299, {"left": 0.9, "rest": 0.1}, 5.0, HoldReason.MOTION))
        page.goto(pages.url)
        expect(page.locator("#log li")).to_have_count(3)
        expect(page.locator("#log li").first).to_contain_text("The disk is full.")
        expect(page.locator("#log")).to_contain_text("(300 like this, at volumes 0\u2013299.)")
        for words in ("The disk is full.", "It follows.", "At 299."):
            expect(page.locator("#banner")).to_contain_text(words)
            page.click("#dismiss")
        expect(page.locator("#task-motion")).to_contain_text("Motion follows the task")
        expect(page.locator("#plot-classes")).to_contain_text("held: motion")
        expect(page.locator("#plot-classes")).to_have_attribute("data-points", "0")

        page.goto(f"{pages.url}audience")
        expect(page.locator("#task")).to_have_text("Held, as the head moved")
        send(volume | {"index": 300}, Classification(300, {"left": 0.9, "rest": 0.1}, 5.0))
        expect(page.locator("#task")).to_have_text("Left")
        send(volume | {"index": 301}, volume | {"index": 302})  # The classifier has failed.
        expect(page.locator("#now")).to_be_hidden()
        page.close()
