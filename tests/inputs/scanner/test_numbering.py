"""Runs and indices from the names of NIfTI files. "B1" is volume 1 of the second run."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rtfmri.core.image import Grid, Series
from rtfmri.inputs.scanner.numbering import Numbering
from rtfmri.inputs.scanner.ordering import RunLimits
from rtfmri.inputs.scanner.volume_file import VolumeFile

CONTENTS = VolumeFile(Series("NIfTI", Grid((2, 2, 2), np.eye(4))), 1, lambda: iter([]))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("v_1 v_2 v_5 v_4 v_10", "A0 A1 A4 A3 A9"),
        ("v000 v001 v000", "A0 A1 A0"),
        ("f-0007-00001-000001-01 f-0007-00002-000002-01 f-0008-00001-000001-01", "A0 A1 B0"),
        ("sub-12_run-1_v0 sub-12_run-2_v0 sub-12_run-2_v1", "A0 B0 B1"),
        ("s1_v0 s1_v1 s2_v0 s2_v1", "A0 A1 B0 B1"),
        ("a/v_0 a/v_1 b/v_0", "A0 A1 B0"),
        ("v_57 v_58 v_0 v_1", "A0 A1 B0 B1"),
        ("t120059 t120101 t120103 t120101", "A0 A1 A2 A1"),
        ("v1_120059 v2_120101 v4_120105 v1_130000", "A0 A1 A3 B0"),
        ("t1772636394.137 t1772636396.150", "A0 A1"),
        ("t14-59-58 t15-00-00 t15-00-02", "A0 A1 A2"),
        ("v0_14-59-58 v1_15-00-00 v3_15-00-04", "A0 A1 A3"),
        ("run_0001 run_0002 run_0004", "A0 A1 A3"),
        ("t0s_v1 t2s_v2 t4s_v3", "A0 A1 A2"),
        ("v_1 v_3 v_5 v_9", "A0 A1 A2 A4"),
        ("v_10 v_30 v_40 v_50", "A0 A2 A3 A4"),
        ("v_1 v_3 v_4", "A0 A2 A3"),
        ("v_9998 v_9999 v_10000 v_10002", "A0 A1 A2 A4"),
        ("v_10001 v_10002 v_10003 v_10005 v_10006", "A0 A1 A2 A4 A5"),
        ("v_100058 v_100059 v_100060 v_100061", "A0 A1 A2 A3"),
        ("t0ms t4000ms t8000ms t12000ms t20000ms", "A0 A1 A2 A3 A5"),
        ("t0 t2003 t3998 t6001 t10002 t11999", "A0 A1 A2 A3 A5 A6"),
        ("t0.0 t1.5 t3.0 t6.0 t7.5", "A0 A1 A2 A4 A5"),
        ("t095956 t095958 t100000 t100004 t100006", "A0 A1 A2 A4 A5"),
        ("t120000 t120001 t120003 t120004 t120006", "A0 A1 A2 A3 A4"),
        ("t120000 t120003 t120006 t120015 t120016 t120017", "A0 A1 A2 A3 A4 A5"),
        ("t120000 t120002 t130000 t130002", "A0 A1 B0 B1"),
        ("20300131235958 20300201000000 20300201000002", "A0 A1 A2"),
        ("2030-01-31-14-59-58 2030-01-31-15-00-00 2030-01-31-15-00-02", "A0 A1 A2"),
        ("2030_01_31_14_59_58 2030_01_31_15_00_00", "A0 A1"),
        ("epi3d_run_0001 epi3d_run_0002", "A0 A1"),
        ("run_0001_e1 run_0002_e1", "A0 A1"),
    ],
)
def test_names_give_runs_and_indices(names, expected):
    numbering, letters, found = Numbering(), {}, []
    for name in names.split():
        numbering.expect(Path(f"{name}.nii"))
    for name in names.split():
        series, index = numbering.place(Path(f"{name}.nii"), CONTENTS)
        if series.key not in letters:
            letters[series.key] = "ABCDE"[len(letters)]
        found.append(f"{letters[series.key]}{index}")
    assert found == expected.split()


@pytest.mark.parametrize(("name", "expected"), [("v_{}", 0), ("run-1_v_{}", 1)])
def test_counting_on_after_the_end_is_a_new_run_unless_the_name_says_otherwise(name, expected):
    ended = set()
    live = SimpleNamespace(
        was_cut_short=lambda key: False,
        limits=RunLimits(),
        has_ended=ended.__contains__,
        length=lambda _: None,
    )
    numbering = Numbering(live=live)
    ended.add(numbering.place(Path(name.format(1)), CONTENTS)[0].key)
    assert numbering.place(Path(name.format(2)), CONTENTS)[1] == expected


def test_an_unreadable_first_file_keeps_its_place():
    numbering = Numbering()
    numbering.reserve(Path("v_0.nii"))
    assert numbering.place(Path("v_1.nii"), CONTENTS)[1] == 1


def test_only_a_file_that_may_have_overtaken_the_first_waits():
    numbering = Numbering()
    numbering.reserve(Path("v_1.nii"))
    assert [numbering.patience_s(Path(f"v_{n}.nii"), CONTENTS) for n in range(3)] == [0, 0.5, 1]
    numbering.place(Path("v_0.nii"), CONTENTS)
    assert numbering.patience_s(Path("v_2.nii"), CONTENTS) == 0
