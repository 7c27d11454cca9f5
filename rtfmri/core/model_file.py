"""A model as a ZIP archive of one JSON file and plain NumPy arrays."""

import io
import json
import zipfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Grid, Placed, as_image, flat_indices, unmask
from rtfmri.core.model import Model, Network, Recipe

FORMAT_VERSION = 1
_FORMAT = "rtfmri model"
_HEADER = "model.json"
_LARGEST_BYTES = 2**30


def model_bytes(model: Model) -> bytes:
    """Return the file's content. Equal models give equal bytes."""
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "rtfmri": version("rtfmri"),
        "classes": model.classes,
        "recipe": model.recipe.model_dump(),
    }
    arrays = {
        "reference": model.reference.data,
        "affine": model.reference.grid.affine,
        "mask": unmask(1, model.flat, model.reference.grid).astype(np.uint8),
        "taps": model.taps,
        **vars(model.network),
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            if array is not None:
                stored = io.BytesIO()
                np.save(stored, array, allow_pickle=False)
                entry = zipfile.ZipInfo(f"{name}.npy")
                archive.writestr(entry, stored.getvalue(), zipfile.ZIP_DEFLATED, 1)
    return content.getvalue()


def read_model(path: Path) -> Model:
    """Read a model, and check that it is whole."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise UserError(f"Cannot read the model {path}: {cause(error)}.") from error
    foreign = UserError(f"{path} is not an rtfmri model. 'rtfmri calibrate' makes one.")
    with file:
        if file.read(2) != b"PK":
            raise foreign if file.tell() else _damaged(path, "it is empty")
        try:
            with zipfile.ZipFile(file) as archive:
                if _HEADER not in archive.namelist():
                    raise foreign
                return _unpack(archive, path)
        except UserError:
            raise
        except ValidationError as error:
            problem = error.errors()[0]
            name = ".".join(map(str, ["recipe", *problem["loc"]]))
            raise _damaged(path, f"{name}: {problem['msg']}") from error
        except KeyError as error:
            raise _damaged(path, f"it lacks {error}") from error
        except zipfile.BadZipFile as error:
            raise _damaged(path, "it is cut short, or its bytes have changed") from error
        except Exception as error:  # Damaged archives fail in a dozen ways, in several libraries.
            raise _damaged(path, str(error) or type(error).__name__) from error


def _damaged(path: Path, reason: str) -> UserError:
    return UserError(f"The model {path} is damaged: {reason}. Copy it again, or calibrate again.")


def _unpack(archive: zipfile.ZipFile, path: Path) -> Model:
    if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_BYTES:
        raise ValueError("it would unpack to more than 1 GB")
    header = json.loads(archive.read(_HEADER))
    if header["format"] != _FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["format_version"] != FORMAT_VERSION:
        raise UserError(
            f"The model {path} has format version {header['format_version']}, and this rtfmri "
            f"reads version {FORMAT_VERSION}. Upgrade rtfmri."
        )
    recipe, classes = Recipe.model_validate(header["recipe"]), tuple(header["classes"])
    if len(set(classes)) < max(len(classes), 2) or not all(isinstance(c, str) for c in classes):
        raise ValueError("its classes are not two or more different names")
    stored = {name.removesuffix(".npy"): name for name in archive.namelist()}

    def array(name: str, *shape: int | None) -> np.ndarray:
        values = np.load(io.BytesIO(archive.read(stored[name])), allow_pickle=False)
        sizes = zip(values.shape, shape, strict=False)
        if values.ndim != len(shape) or any(n != (wanted or n) or n == 0 for n, wanted in sizes):
            raise ValueError(f"the array {name!r} has the wrong shape")
        if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise ValueError(f"the array {name!r} holds values that are not numbers")
        return values

    reference = as_image(array("reference", None, None, None))
    grid = Grid(reference.shape, array("affine", 4, 4))
    flat = flat_indices(array("mask", *grid.shape) > 0)
    hidden = recipe.kind == "hidden"
    bias = array("bias", None if hidden else len(classes))
    if len(flat) == 0:
        raise ValueError("its mask is empty")
    network = Network(
        array("weights", len(bias), len(flat)),
        bias,
        array("responses", len(classes), len(bias)),
        array("output", len(classes), len(bias) + 1) if hidden else None,
    )
    return Model(classes, recipe, Placed(reference, grid), flat, network, array("taps", None))
