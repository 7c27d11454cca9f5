"""Other series in the folder, stopped runs and odd headers, through a real watcher."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.image import Grid, as_image
from simulator.formats import WRITERS
from simulator.formats.base import PLAIN, Variant
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    assert_recorded,
    codes,
    edited,
    exported,
    free_port,
    in_process,
    indices,
    mosaics,
    of_type,
    only,
    write_files,
)

TWINS = {
    1: PLAIN,
    2: Variant("MoCoSeries", corrected=True),
    3: Variant(phase=True),
    4: Variant(echo=2),
}


def texts(messages):
    return " ".join(message["text"] for message in of_type(messages, "alert"))


def test_other_series_are_skipped_with_a_reason(tmp_path, export):
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        in_process("simulate", "--to", export, "--fault", "clutter", "--volumes", 3, "--speed", 50)
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2], ["series_skipped"] * 6)
    for reason in (
        "1: it is a localizer",
        "2: it is a localizer, an anatomy",
        "3: it is a field map",
    ):
        assert reason in texts(messages)
    for reason in ("4: it is a single-band", "5: it is a report without pixels", "'Thumbs.db'"):
        assert reason in texts(messages)


@pytest.mark.parametrize(
    ("file_format", "series", "number"),
    [
        *((name, {}, 1) for name in ("mosaic", "enhanced", "ge", "nifti")),
        ("mosaic", {"corrected": True}, 2),
        ("enhanced", {"part": "phase"}, 3),
        ("ge", {"echo": 2}, 4),
        ("mosaic", {"numbers": [2]}, 2),
        ("mosaic", {"description": "moco*"}, 2),
    ],
)
def test_of_interleaved_twins_one_gives_the_results(
    tmp_path, export, volumes, file_format, series, number
):
    runs = {n: [replace(v, data=v.data + n) for v in volumes[:4]] for n in TWINS}
    files = {n: exported(runs[n], file_format, n, variant) for n, variant in TWINS.items()}
    with simulated_server(tmp_path, {"scanner": {"volumes": 4}, "series": series}) as server:
        for index in range(4):
            for each in (2, 3, 1, 4):  # The corrected copy even comes first.
                write_files(export, files[each][index])
        messages = server.until("run_end")
        assert server.receive(0.2) is None
    assert indices(messages) == [0, 1, 2, 3]
    assert codes(messages).count("series_skipped") == 3
    assert_recorded(tmp_path, runs[number])


def test_a_corrected_series_is_used_if_it_is_all_that_comes(tmp_path, export, volumes):
    with simulated_server(tmp_path, {"scanner": {"volumes": 2}}) as server:
        for files in exported(volumes[:2], "mosaic", 2, TWINS[2]):
            write_files(export, files)
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1], ["corrected_only"])


@pytest.mark.parametrize("file_format", WRITERS)
def test_a_run_stopped_in_mid_volume_and_the_next_at_once(tmp_path, export, volumes, file_format):
    stopped = WRITERS[file_format](volumes[0].series, 1, PLAIN)
    with simulated_server(tmp_path, {"scanner": {"volumes": 4}}) as server:
        for volume in volumes[:3]:
            write_files(export, stopped.files(volume, 11 if volume.index == 2 else None).items())
        for files in exported(volumes[:4], file_format, number=2):
            write_files(export, files)
        messages = server.until("run_end", reason="complete")
        while not codes(messages):
            messages += server.until("alert")
    assert codes(messages) == ["volume_incomplete" if file_format == "ge" else "unreadable_file"]
    assert_recorded(tmp_path / "out/run-001", volumes[:2])
    assert_recorded(tmp_path / "out/run-002", volumes[:4])


@pytest.mark.parametrize("file_format", WRITERS)
def test_slices_and_pixels_that_are_not_square(tmp_path, export, volumes, file_format):
    series = volumes[0].series
    grid = Grid((30, 40, 20), series.grid.affine @ np.diag([1.25, 1, 1, 1]))
    series = replace(series, grid=grid)
    run = [replace(v, series=series, data=as_image(v.data[5:35])) for v in volumes[:2]]
    with simulated_server(tmp_path, {"scanner": {"volumes": 2}}) as server:
        for files in exported(run, file_format):
            write_files(export, files)
        server.until("run_end")
    assert_recorded(tmp_path, run)


def test_a_missing_private_header_is_refused_only_if_the_geometry_is_in_doubt(
    data, tmp_path, export, volumes
):
    def strip(header):
        del header[0x0029, 0x1010]

    case = data / "scanner-formats/siemens_vd13_reversed"
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        write_files(export, [("bare", edited(mosaics(volumes[:1])[0][1], strip))])
        assert "private Siemens header" in server.until("alert", code="unreadable_file")[-1]["text"]
        write_files(export, [(p.name, edited(p.read_bytes(), strip)) for p in case.glob("in/*")])
        server.until("run_end")
    paths = (only(tmp_path, "*_bold.nii"), case / "expected.nii.gz")
    ours, theirs = (nib.as_closest_canonical(nib.load(path)) for path in paths)
    np.testing.assert_array_equal(ours.dataobj, theirs.dataobj)
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=0.01)


@pytest.mark.parametrize("file_format", ["mosaic", "ge", "parrec"])
@pytest.mark.parametrize("name", ["O'Brien-Müller", "山田", "<b>=Ng"])
def test_the_patients_name_is_in_no_output(tmp_path, volumes, capsys, file_format, name):
    def named(content):
        if content[128:132] != b"DICM":
            return content.replace(b"Virtual", name.encode())
        details = {
            "PatientName": f"{name}^X",
            "PatientID": "ID4711",
            "PatientBirthDate": "19660102",
        }
        return edited(content, SpecificCharacterSet="ISO_IR 192", SeriesDescription=name, **details)

    export = tmp_path / "export"
    files = [
        (f"{name}.ID4711/{path.replace('0', f'{name}_', 1)}", named(content))
        for files in exported(volumes[:3], file_format)
        for path, content in files
    ]
    export.mkdir()
    with simulated_server(tmp_path, {"scanner": {"volumes": 4}}) as server:
        write_files(export, [*files, (f"{name}_4.dcm", files[-1][1][:-50])])
        messages = server.until("alert", code="unreadable_file")
        stored = [path.read_bytes() for path in tmp_path.glob("out/.server*")]
    in_process("replay", export, "--out", tmp_path / "out")
    in_process("doctor", export, "--port", free_port())
    assert stored
    assert indices(messages) == [0, 1, 2]
    stored += [path.read_bytes() for path in tmp_path.glob("out/*/*")]
    stored += [json.dumps(messages).encode(), "".join(capsys.readouterr()).encode()]
    for secret in (name.encode(), json.dumps(name)[1:-1].encode(), b"ID4711", b"19660102"):
        assert not any(secret in content for content in stored)


def test_a_file_is_not_named_before_its_patient_is_known(tmp_path, export, volumes):
    named = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Jürgen"}
    content = edited(mosaics(volumes[:1])[0][1], **named)
    with simulated_server(tmp_path) as server:
        write_files(export, [("MUELLER_1.dcm", bytes(len(content)))])
        messages = server.until("alert")
        write_files(export, [("MUELLER_2.dcm", content[:-9])])
        messages += server.until("alert")
    assert codes(messages) == ["unreadable_file"] * 2
    assert "MUELLER" not in texts(messages)


def test_a_twin_is_known_by_coming_during_its_original(tmp_path, export, volumes):
    original, twin = (
        exported(volumes[:2], "mosaic", 7),
        exported(volumes[:2], "mosaic", 9, TWINS[2]),
    )
    with simulated_server(tmp_path) as server:
        write_files(export, original[0] + twin[0])
        assert codes(server.until("alert")) == ["series_skipped"]
