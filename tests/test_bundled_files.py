"""The files that are read from inside nilearn and Matplotlib, to spare their slow imports.

`make test-lowest` runs this file with the oldest versions that pyproject.toml allows.
"""

import numpy as np
import pytest

from bci_apps import paint
from rtfmri.processing.registration import template


@pytest.mark.parametrize("kind", ["t1", "gm", "wm"])
def test_the_template_is_the_one_that_nilearn_loads(kind, monkeypatch, tmp_path):
    assert template.bundled_file(kind).exists()
    direct = template.read_map(kind)
    monkeypatch.setattr(template, "bundled_file", lambda kind: tmp_path / "moved.nii.gz")
    public = template.read_map(kind)
    np.testing.assert_array_equal(direct.data, public.data)
    np.testing.assert_array_equal(direct.grid.affine, public.grid.affine)


@pytest.mark.parametrize("bold", [False, True])
def test_the_font_is_the_one_that_matplotlib_finds(bold, monkeypatch, tmp_path):
    assert paint.bundled_font(bold).exists()
    direct = paint.font_file(bold)
    monkeypatch.setattr(paint, "bundled_font", lambda bold: tmp_path / "moved.ttf")
    assert paint.font_file(bold).name == direct.name
