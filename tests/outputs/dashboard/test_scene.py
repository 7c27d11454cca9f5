"""The images behind the pages, against the truth and against the server's own maps."""

import socket
from dataclasses import replace

import nibabel as nib
import numpy as np
import psutil
import pytest
from nilearn.glm.first_level import compute_regressor

from rtfmri.core.image import Grid, as_image
from tests.outputs.bridges.wire import eventually
from tests.outputs.dashboard.site import dashboard, fetch, get
from tests.support import HAND_EVENTS, exported, indices, mosaics, of_type, until, write_files

HAND_MM, TWIN_MM = (38, -22, 56), (-30, 30, 20)


def voxel_at(affine, point_mm):
    return nib.affines.apply_affine(np.linalg.inv(affine), point_mm).round().astype(int).tolist()


def test_maps_courses_and_seeds_are_right_whatever_the_order_of_the_axes(tmp_path, export, hands):
    grid, rng = hands[0].series.grid, np.random.default_rng(0)
    world = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    network = sum(np.linalg.norm(world - at, axis=-1) < 12 for at in (TWIN_MM, (30, -70, 10)))
    turn = np.array([[0, -1, 0, 39], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    series = replace(hands[0].series, grid=Grid(grid.shape, grid.affine @ turn))
    scan = [
        replace(each, series=series, data=as_image(data[::-1].transpose(1, 0, 2)))
        for each in hands[:100]
        for data in [each.data * (1 + rng.normal(0, 0.03) * network)]
    ]
    with dashboard(tmp_path, {"scanner": {"volumes": 100}}, HAND_EVENTS) as client:
        for files in exported(scan, "nifti"):
            write_files(export, files)
        until(client, "run_end")
        maps = [["left_hand", False]]
        eventually(lambda: get(client, "state", maps=maps)["maps"] == [99])
        shown, theirs = get(client, "grid"), client.z_map("left_hand")
        upright = nib.as_closest_canonical(nib.Nifti1Image(theirs.data, theirs.affine))
        scores = np.frombuffer(fetch(client, "/api/map", maps=maps).content, "<i2") / 100
        np.testing.assert_allclose(shown["affine"], upright.affine, atol=1e-3)
        np.testing.assert_allclose(scores, upright.get_fdata().ravel("F"), atol=0.006)

        hand = voxel_at(upright.affine, HAND_MM)
        assert get(client, "peaks", maps=maps) == [pytest.approx(hand, abs=1)]
        course = get(client, "voxel", at=hand)
        blocks = [(e.onset_s, e.duration_s, 1) for e in HAND_EVENTS if e.condition == "left_hand"]
        expected = compute_regressor(np.array(blocks).T, "spm", 2.0 * np.arange(100) + 1)[0][:, 0]
        assert np.corrcoef(course["values"], expected)[0, 1] > 0.8
        assert np.corrcoef(course["fit"], expected)[0, 1] > 0.95

        solid = get(client, "solid")
        seed = fetch(client, "/api/seed", at=voxel_at(upright.affine, TWIN_MM)).content
        glow = np.frombuffer(seed, np.uint8).reshape((4, *solid["light"]), order="F")[3]
        at = lambda mm: tuple(np.subtract(voxel_at(upright.affine, mm), solid["first"]))  # noqa: E731
        assert glow[at((30, -70, 10))] > 200
        assert glow[at((-30, -70, 10))] < 50


@pytest.mark.slow
def test_without_events_the_light_is_where_the_signal_has_just_risen(tmp_path, export, hand_files):
    first = HAND_EVENTS[0]
    side = 1 if first.condition == "left_hand" else -1
    with dashboard(tmp_path) as client:
        glows = []
        for seconds in (first.onset_s, first.onset_s + 14):
            count = int(seconds / 2)
            write_files(export, hand_files[:count])
            eventually(lambda: len(of_type(get(client, "state")["messages"], "volume")) == count)  # noqa: B023
            solid, affine = get(client, "solid"), get(client, "grid")["affine"]
            light = np.frombuffer(fetch(client, "/api/light").content, np.uint8)
            glow = light.reshape((4, *solid["light"]), order="F")[3]
            places = [voxel_at(affine, (38 * sign, -22, 56)) for sign in (side, -side)]
            glows.append([glow[tuple(np.subtract(at, solid["first"]))] > 100 for at in places])
    assert glows == [[False, False], [True, False]]


def test_a_run_outlives_a_stalled_page_and_the_dashboard_itself(tmp_path, export, volumes):
    files = mosaics(volumes[:12])
    with dashboard(tmp_path, {"scanner": {"volumes": 12}}) as client:
        child = max(psutil.Process().children(), key=psutil.Process.create_time)
        assert child.cmdline()[-1] == "rtfmri.outputs.dashboard.child"
        write_files(export, files[:4])
        messages = until(client, "volume", index=3)
        with socket.create_connection(("127.0.0.1", client.port + 2)) as deaf:
            deaf.sendall(500 * b"GET /api/volume HTTP/1.1\r\nHost: localhost\r\n\r\n")
            eventually(lambda: len(get(client, "state")["messages"]) == 5)
            child.suspend()
            write_files(export, files[4:8])
            messages += until(client, "volume", index=7)
            child.kill()
        messages += until(client, "alert", code="dashboard_failed")
        write_files(export, files[8:])
        assert indices(messages + until(client, "run_end")) == list(range(12))
