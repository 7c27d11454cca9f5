"""The audience's page, drawn by WebGL in software. It starts with the brain seen from behind."""

from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.outputs.bridges.wire import eventually
from tests.outputs.dashboard.site import dashboard, get, pixels, warm
from tests.support import HAND_EVENTS, MARKUP, of_type, until, write_files


@pytest.fixture
def page(page):
    page.set_viewport_size({"width": 640, "height": 360})
    return page


def glow(page):
    """Return where the first colour shines within the brain, from the middle of the screen."""
    rows, columns = warm(pixels(page)[:, 190:450], 40)
    return np.array([columns.mean() - 130, rows.mean() - 180]) if len(rows) > 100 else None


def assert_the_operator_sees_the_t1(client, page):
    page.goto(client.url)
    page.set_viewport_size({"width": 1366, "height": 768})
    expect(page.locator("#no-images")).to_be_hidden()
    epi = pixels(page.locator("#planes"))
    page.check("#t1")
    eventually(lambda: np.abs(pixels(page.locator("#planes")) - epi).mean() > 2)
    page.goto(client.url + page.get_attribute("#alignment", "href"))
    expect(page.locator(".verdict")).to_contain_text("passed its checks")


@pytest.mark.slow
@pytest.mark.parametrize("t1", [False, True], ids=["epi", "t1"])
def test_activity_glows_on_its_side_and_a_seed_follows_the_pointer(
    tmp_path, export, page, hand_files, t1, t1_file
):
    events = [replace(e, condition=e.condition.replace("_hand", MARKUP)) for e in HAND_EVENTS]
    study = {"glm": {"window_volumes": 80}, "scanner": {"volumes": 100}}
    study["anatomy"] = {"t1": t1_file if t1 else None}
    with dashboard(tmp_path, study, events) as client:
        page.goto(f"{client.url}/audience")
        expect(page.locator("#state")).to_have_text("Waiting for the scanner")
        assert pixels(page)[130:230, 270:370].max() < 70
        write_files(export, hand_files[:100])
        if not of_type(until(client, "run_end"), "alignment") and t1:
            until(client, "alignment")
        expect(page.locator("#about")).to_contain_text("the last 160 seconds")
        expect(page.locator("#legend")).to_have_text(f"Left{MARKUP}Right{MARKUP}")
        eventually(lambda: get(client, "solid")["has_t1"] == t1)
        eventually(lambda: (at := glow(page)) is not None and at[0] > 20 and at[1] < -20)

        for across in (-60, 60):
            page.mouse.move(320 + across, 200)
            expect(page.locator("#title")).to_have_text("What works together")
            near = lambda at: at is not None and np.hypot(*at - (across, 20)) < 30  # noqa: B023, E731
            eventually(lambda: near(glow(page)))  # noqa: B023

        page.mouse.move(460, 300)
        page.mouse.down()
        page.mouse.move(180, 300)  # Half a turn.
        page.mouse.up()
        page.mouse.move(5, 5)
        eventually(lambda: (at := glow(page)) is not None and at[0] < -20 and at[1] < -20)

        if t1:
            page.emulate_media(reduced_motion="no-preference")
            eventually(lambda: (at := glow(page)) is not None and at[0] > 0)
            page.click("#full")
            page.wait_for_function("() => document.fullscreenElement", polling=100)
            assert_the_operator_sees_the_t1(client, page)
        page.close()
