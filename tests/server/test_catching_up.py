"""Results that are caught up on are stale, and those after them are fresh."""

import os
import time

import pytest

from tests.server.restarts import Site
from tests.support import mosaics, slow_case, sphere, write_files

SETTINGS = {"scanner": {"volumes": 6}, "rois": {"motor": sphere()}}


def stale_by_volume(messages):
    """Return whether each volume's results are stale, on which they must all agree."""
    flags = {}
    for message in messages:
        if "stale" in message:
            flags.setdefault((message["run"], message["index"]), set()).add(message["stale"])
    return [flag for (flag,) in flags.values()]


@pytest.mark.parametrize("clock_ahead_s", [3600, slow_case(-3600)])
def test_killed_between_runs_and_restarted_two_runs_later(tmp_path, volumes, clock_ahead_s):
    site = Site(tmp_path, SETTINGS)
    with site.killed_server() as server:
        site.scan(server, mosaics(volumes[:6]))
    missed, last = mosaics(volumes[:6], 2), mosaics(volumes[:6], 3)
    for number, (name, content) in enumerate(missed + last[:3]):
        (site.export / name).write_bytes(content)
        os.utime(site.export / name, (0, time.time() + clock_ahead_s - 20 + 2 * number))
    with site.server() as server:
        server.wait(1)
        messages = site.scan(server, last[3:])
    assert stale_by_volume(messages) == [True] * 9 + [False] * 3


def test_a_first_volume_that_was_recorded_and_not_yet_analysed(tmp_path, volumes):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:3])
    with site.killed_server() as server:
        site.scan(server, files[:1])
    path = site.out / "run-001/run-001_messages.jsonl"
    path.write_bytes(path.read_bytes().splitlines(keepends=True)[0])
    with site.server() as server:
        server.wait(1)
        messages = site.scan(server, files[1:])
    assert stale_by_volume(messages) == [True, False, False]


@pytest.mark.parametrize("waiting", [1, slow_case(3), slow_case(6)])
def test_a_run_that_began_while_the_server_was_paused(tmp_path, volumes, waiting):
    site, files = Site(tmp_path, SETTINGS), mosaics(volumes[:6])
    with site.server() as server:
        server.wait(1)
        server.clock.jump(30)
        write_files(site.export, files[:waiting])
        server.wait(1)
        messages = site.scan(server, files[waiting:])
    assert stale_by_volume(messages) == [True] * waiting + [False] * (6 - waiting)


@pytest.mark.parametrize("interval_s", [slow_case(2.0), 0.02])
def test_a_scan_is_fresh_and_so_is_a_rehearsal_at_any_speed(tmp_path, volumes, interval_s):
    site = Site(tmp_path, SETTINGS)
    with site.server() as server:
        messages = site.scan(server, mosaics(volumes[:6]), interval_s)
    assert stale_by_volume(messages) == [False] * 6
