"""Each back end against the array code on NumPy, on cases that SciPy has no answer for."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtfmri.compute.array.backend import numpy_backend
from rtfmri.core.image import as_image
from rtfmri.processing.preprocess.transforms import rigid_matrix
from tests.support import SHORT_EVENTS, assert_alike, run_pipeline, sphere

REFERENCE = numpy_backend()
shapes = st.tuples(st.integers(1, 70), st.integers(1, 12), st.integers(1, 12))
moves = st.tuples(*[st.floats(-90, 90)] * 3, *[st.floats(-0.5, 0.5)] * 3)


@given(shapes, shapes, moves, st.floats(0.3, 3), st.booleans())
def test_any_turn_of_voxels_of_any_shape_up_to_the_edges(backend, shape, new, move, thick, sharp):
    image = as_image(np.random.default_rng(0).uniform(-1, 1, shape))
    voxel = np.diag([thick, 1, 1, 1])
    matrix = np.linalg.inv(voxel) @ rigid_matrix(np.array(move) ** [3, 3, 3, 1, 1, 1]) @ voxel
    matrix[:3, 3] /= 90**2
    ours, expected = (
        each.download(each.resample(each.upload(image), matrix, new, sharp=sharp))
        for each in (backend, REFERENCE)
    )
    np.testing.assert_allclose(ours, expected, atol=2e-4)


@pytest.fixture(scope="session")
def whole_run(volumes):
    """Analyses a run once for each back end and kind of motion, so the reference's is shared."""

    @cache
    def analyse(backend, motion):
        contrasts = {"t": "left_hand", "F": "left_hand; right_hand"}
        settings = {"glm": {"contrasts": contrasts, "window_volumes": 16}}
        settings["preprocess"] = {"motion": motion}
        settings["rois"] = {"motor": sphere(), "white": sphere((26, -10, 32))}
        settings["denoise"] = {"masks": ["white"], "slice_timing": True}
        return run_pipeline(backend, volumes[:20], settings, SHORT_EVENTS)

    return analyse


@pytest.mark.parametrize("motion", ["rigid", "affine"])
def test_a_whole_run(backend, whole_run, motion):
    ours, messages = whole_run(backend, motion)
    expected, wanted = whole_run(REFERENCE, motion)
    assert_alike(messages, wanted)
    assert len(ours.maps) == 4
    for key, z_map in expected.maps.items():
        np.testing.assert_allclose(ours.maps[key].values, z_map.values, atol=0.02)
