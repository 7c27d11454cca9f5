import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.results import EndReason
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording.reading import Recording
from rtfmri.processing.device.selection import Devices
from rtfmri.server.runner import Runner
from tests.support import SHORT_EVENTS, codes, indices, of_type, only, recorded_messages


def record(backend, out, volumes, settings=None, events=(), late=()):
    sent = []
    runner = Runner(
        load_study(validate(settings or {}), events),
        Devices(backend),
        out,
        Dispatcher([sent.append]),
    )
    runner.begin(volumes[0].series)
    for volume in volumes:
        runner.analyse(volume, 0.0)
    for volume in late:
        runner.amend(volume)
    runner.end(EndReason.COMPLETE)
    return sent


def test_the_files_hold_the_run_with_every_volume_at_its_index(backend, volumes, tmp_path):
    arrived = volumes[:5] + volumes[7:]
    settings = {"scanner": {"skip": 2}, "output": {"label": "sub-01"}}
    sent = record(backend, tmp_path, arrived, settings, SHORT_EVENTS, late=[volumes[6]])
    assert recorded_messages(tmp_path / "sub-01_run-001") == sent

    bold = nib.load(only(tmp_path, "*_bold.nii"))
    expected = np.stack([volume.data * (volume.index != 5) for volume in volumes], -1)
    np.testing.assert_array_equal(bold.get_fdata(), expected)
    np.testing.assert_array_equal(bold.affine, volumes[0].series.grid.affine)
    sidecar = json.loads(only(tmp_path, "*_bold.json").read_text())
    assert sidecar["RepetitionTime"] == bold.header.get_zooms()[3] == 2
    assert tuple(sidecar["SliceTiming"]) == volumes[0].series.slice_times_s
    assert (sidecar["MissingVolumes"], sidecar["LateVolumes"]) == ([5], [6])

    table = pd.read_csv(only(tmp_path, "*_desc-confounds_timeseries.tsv"), sep="\t")
    assert len(table) == 40
    assert table["trans_x"].dropna().index.tolist() == indices(sent)
    results = of_type(sent, "volume")
    np.testing.assert_allclose(
        table.loc[:, "trans_x":"rot_z"].dropna(), [m["motion"] for m in results]
    )
    np.testing.assert_allclose(
        table["framewise_displacement"].dropna(), [m["fd"] for m in results[1:]]
    )

    z = nib.load(only(tmp_path, "*_contrast-left_hand_stat-z_statmap.nii.gz"))
    peak = of_type(sent, "activation")[-1]["contrasts"]["left_hand"]
    voxel = np.unravel_index(z.get_fdata().argmax(), z.shape)
    np.testing.assert_allclose(nib.affines.apply_affine(z.affine, voxel), peak["peak_mm"])


def test_a_recording_is_never_overwritten(backend, volumes, tmp_path):
    (tmp_path / "run-007").write_text("in the way")
    runs = [record(backend, tmp_path, volumes[:1])[0]["run"] for _ in range(2)]
    assert runs == ["run-008", "run-009"]
    with pytest.raises(UserError, match="run-008, run-009"):
        Recording.open(tmp_path)


def test_any_condition_name_gives_a_file_of_its_own_in_the_folder(backend, volumes, tmp_path):
    names = ["../up", "..%2Fup", "=é <b>", "ü" * 300]
    events = tuple(replace(e, condition=name) for e, name in zip(SHORT_EVENTS, names, strict=True))
    record(backend, tmp_path, volumes, events=events)
    maps = list(tmp_path.rglob("*_statmap.nii.gz"))
    assert [path.parent.name for path in maps] == ["run-001"] * 4
    assert Recording.open(tmp_path).events == events


def test_with_nowhere_to_record_the_run_is_still_published(backend, volumes, tmp_path):
    (tmp_path / "file").touch()
    sent = record(backend, tmp_path / "file" / "out", volumes[:3])
    assert (indices(sent), codes(sent)) == ([0, 1, 2], ["recording_failed"])


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format_version": 2}', "Upgrade"), ("{", "damaged"), ('{"format_version": 1}', "damaged")],
)
def test_settings_that_cannot_be_read_are_refused(backend, volumes, tmp_path, text, words):
    record(backend, tmp_path, volumes[:1])
    only(tmp_path, "*_settings.json").write_text(text)
    with pytest.raises(UserError, match=words):
        Recording.open(tmp_path)
