"""Different volumes that claim one index, whatever number a reader gives them."""

from dataclasses import replace

import pytest

from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    assert_recorded,
    codes,
    edited,
    exported,
    in_process,
    indices,
    mosaics,
    of_type,
    recorded_messages,
    slow_case,
    write_files,
)


@pytest.mark.parametrize(
    "file_format", ["mosaic", *map(slow_case, ("enhanced", "ge", "parrec", "nifti"))]
)
def test_another_file_never_overwrites_a_volume(tmp_path, export, volumes, file_format):
    claimants = [replace(volume, index=1) for volume in volumes[5:7]]
    *run, one, other = exported(volumes[:3] + claimants, file_format)

    if file_format == "nifti":
        one, other = (
            [(name.replace("vol-00001", f"vol-{digits}"), content) for name, content in files]
            for files, digits in ((one, "01"), (other, "001"))
        )
    else:
        one, other = (
            [(name.replace(".", f"{mark}.", 1), content) for name, content in files]
            for files, mark in ((one, "a"), (other, "b"))
        )
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        for files in (run[0], run[1], one, other, one, run[2]):
            write_files(export, files)
            server.wait(0.05)
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2], ["volume_conflict"])
    assert_recorded(tmp_path / "out", volumes[:3])

    in_process("replay", export, "--out", tmp_path / "again")
    (alert,) = of_type(recorded_messages(tmp_path / "again"), "alert")
    assert "claim to be volume 1" in alert["text"]
    assert_recorded(tmp_path / "again", volumes[:3])


def test_nor_does_another_image_in_the_same_file(tmp_path, export, volumes):
    first, second, later, third = mosaics([*volumes[:2], replace(volumes[5], index=1), volumes[2]])
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        for file in (first, second, (second[0], edited(later[1], InstanceNumber=9)), third):
            write_files(export, [file])
            server.wait(0.05)
        assert codes(server.until("run_end")) == ["volume_conflict"]
    assert_recorded(tmp_path / "out", volumes[:3])
