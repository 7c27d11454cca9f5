"""Rehearsals with ``rtfmri simulate --fault``."""

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.timing import Pacer
from simulator.export import write
from simulator.faults import FAULTS
from simulator.formats import WRITERS
from simulator.sources import stored_runs
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    SHORT_EVENTS,
    assert_same_in_world,
    codes,
    in_process,
    indices,
    mosaics,
    of_type,
    only,
    save_4d,
    server_thread,
    slow_case,
    small_run,
    until,
    write_files,
)

SETTINGS = {"scanner": {"volumes": 20}}
SPEED = 10


@pytest.fixture(scope="module")
def volumes():
    """Twenty volumes of few slices, since GE writes a file for each slice of each twin."""
    return small_run(1, SHORT_EVENTS, 20, shape=(32, 32, 8))


def rehearse_in_real_time(folder, run, file_format):
    options = ("--format", file_format, "--fault", "all", "--speed", SPEED)
    with server_thread(folder, SETTINGS) as client:
        in_process("simulate", run, "--to", folder / "export", *options)
        return until(client, "run_end", reason="complete")


def rehearse_in_simulated_time(folder, run, file_format):
    export = folder / "export"
    with simulated_server(folder, SETTINGS) as server:
        pacer = Pacer(SPEED, server.wait, server.clock.now)
        for delivery in stored_runs(run, export, file_format, None, None, FAULTS):
            if delivery.after_s:
                pacer.wait(delivery.after_s)
            write(delivery, export, lambda seconds: server.wait(seconds / SPEED))
        return server.until("run_end", reason="complete")


@pytest.mark.parametrize(
    "file_format", [slow_case(name) if name in ("ge", "mosaic") else name for name in WRITERS]
)
@pytest.mark.usefixtures("export")
def test_a_rehearsal_of_every_fault_loses_only_the_lost_volume(tmp_path, volumes, file_format):
    run = save_4d(tmp_path / "run.nii", volumes)
    # One format is enough to try the command itself, which takes real seconds.
    rehearse = rehearse_in_real_time if file_format == "mosaic" else rehearse_in_simulated_time
    messages = rehearse(tmp_path, run, file_format)
    first, second = (message["run"] for message in of_type(messages, "run_end"))
    assert indices([m for m in messages if m["run"] == first]) == list(range(10))
    results = [m for m in of_type(messages, "volume") if m["run"] == second]
    assert indices(results) == [*range(7), *range(8, 20)]
    assert [message["index"] for message in results if not message["usable"]] == [9, 11]
    assert {"series_skipped", "volumes_missing"} <= set(codes(messages))
    recorded = nib.load(only(tmp_path / "out" / second, "*_bold.nii"))
    sound = [index for index in range(20) if index not in (7, 9, 11)]
    expected = np.stack([volumes[index].data for index in sound], -1)
    kept = nib.Nifti1Image(recorded.get_fdata()[..., sound], recorded.affine)
    assert_same_in_world(expected, volumes[0].series.grid.affine, kept)


def test_a_sites_own_files_take_the_faults_of_export_only(tmp_path, volumes):
    write_files(tmp_path / "site", files := mosaics(volumes[:9]))
    options = ("simulate", tmp_path / "site", "--to", tmp_path / "to", "--speed", 1000, "--fault")
    with pytest.raises(UserError, match="need a --format"):
        in_process(*options, "twins")
    with pytest.raises(UserError, match="Did you mean 'shuffled'"):
        in_process(*options, "shuffle")
    in_process(*options, "lost", "--fault", "pieces,rewritten")
    written = {path.name: path.read_bytes() for path in (tmp_path / "to").iterdir()}
    assert written == dict(files[:7] + files[8:])
