from pathlib import Path

import numpy as np
import pytest

from rtfmri.scanner.contents import Contents
from rtfmri.scanner.numbering import Numbering
from rtfmri.volume import Grid, Series

CONTENTS = Contents(Series("NIfTI", Grid((2, 2, 2), np.eye(4))), 1, lambda: iter([]))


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
    ],
)
def test_names_give_runs_and_indices(names, expected):
    numbering, letters, found = Numbering(), {}, []
    for name in names.split():
        series, index = numbering.place(Path(f"{name}.nii"), CONTENTS)
        found.append(f"{letters.setdefault(series.key, 'ABCDE'[len(letters)])}{index}")
    assert found == expected.split()
