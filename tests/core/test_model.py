import io
import json
import zipfile

import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes, read_model


def rewritten(content, name, change):
    """Return the archive with one member changed, or left out if `change` returns None."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        for member in old.namelist():
            if (
                data := change(old.read(member)) if member == name else old.read(member)
            ) is not None:
                new.writestr(member, data)
    return result.getvalue()


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return lambda _: content.getvalue()


def header(**fields):
    return lambda data: json.dumps(json.loads(data) | fields)


def test_a_model_comes_back_whole_and_is_plain_arrays(outcome, tmp_path):
    path = tmp_path / "model.npz"
    path.write_bytes(model_bytes(outcome.model))
    model = read_model(path)
    assert model_bytes(model) == path.read_bytes()
    assert (model.classes, model.params) == (outcome.model.classes, outcome.model.params)
    with np.load(path, allow_pickle=False) as arrays:
        assert json.loads(arrays["model.json"])["format_version"] == 1
        np.testing.assert_array_equal(arrays["reference"], outcome.model.reference.data)
        np.testing.assert_array_equal(arrays["weights"], outcome.model.network.weights)
        assert arrays["mask"].sum() == len(outcome.model.mask_indices)


@pytest.mark.parametrize(
    ("member", "change", "cause"),
    [
        ("weights.npy", lambda _: None, "damaged: it lacks 'weights'"),
        ("weights.npy", npy(np.zeros((3, 7))), "'weights' has the wrong shape"),
        ("bias.npy", npy([0, np.nan, 1]), "'bias' holds values that are not numbers"),
        ("taps.npy", npy(np.array([{}], object)), "damaged: .*[Pp]ickle"),
        ("affine.npy", npy(np.zeros((4, 4))), "damaged"),
        ("model.json", lambda _: b"{", "damaged"),
        ("model.json", lambda _: None, "is not an rtfmri model"),
        ("model.json", header(format_version=2), "format version 2.*Upgrade"),
        ("model.json", header(classes=["a", "a", "b"]), "damaged: its classes"),
        ("model.json", header(recipe={}), "damaged: recipe.kind"),
    ],
)
def test_wrong_contents_are_named(outcome, tmp_path, member, change, cause):
    path = tmp_path / "model.npz"
    path.write_bytes(rewritten(model_bytes(outcome.model), member, change))
    with pytest.raises(UserError, match=cause):
        read_model(path)


def test_no_cut_or_changed_byte_gives_another_model(outcome, tmp_path):
    content, path = model_bytes(outcome.model), tmp_path / "model.npz"
    refused = 0
    for place in np.linspace(0, len(content) - 1, 40).astype(int):
        flipped = content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :]
        for damaged in (content[:place], flipped):
            path.write_bytes(damaged)
            try:
                assert model_bytes(read_model(path)) == content
            except UserError:
                refused += 1
    assert refused > 70
