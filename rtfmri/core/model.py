"""A trained classifier, and its file: a ZIP archive of JSON and plain NumPy arrays.

docs/classifier.md describes the format.
"""

import io
import json
import zipfile
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Floats, Grid, Indices, SpatialImage, as_image, flat_indices, unmask

Weights = NDArray[np.float32]
KIND_NAMES = {
    "softmax": "softmax network",
    "hidden": "softmax network with a hidden layer",
    "svm": "linear support vector machine",
}
FORMAT_VERSION = 1
_FORMAT = "rtfmri model"
_HEADER = "model.json"
_PARAMS_KEY = "recipe"
"""Where the header keeps the `DecoderParams`."""
_LARGEST_BYTES = 2**30


class DecoderParams(BaseModel):
    """The parameters by which a decoder turns volumes into probabilities.

    The constants are stored too, so that a model keeps its meaning when defaults change.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: Literal["softmax", "hidden", "svm"]
    motion: Literal["rigid", "affine"]
    smooth_fwhm_mm: float = Field(ge=0, le=50)
    tr_s: float = Field(gt=0)
    lag_s: float = Field(ge=0)
    """A volume's label is what the person was doing this long before its middle."""
    baseline_s: float = Field(default=50.0, gt=0)
    """The time constant of each voxel's running mean."""
    motion_ridge_mm2: float = Field(default=4.0, gt=0)
    """The summed squared movement at which half of what follows the head is removed."""
    restored_share: float = Field(default=0.7, ge=0, le=1)
    """How much of the activity that the running mean has absorbed is given back.

    All of it would let a wrong class confirm itself for ever.
    """
    opening_rest_s: float = Field(default=4.0, ge=0)
    """No response has risen this early in a run, whatever the noise in a mean of few volumes."""
    persistence: float = Field(default=0.3, ge=0, lt=1)
    """The share of a volume's prior that comes from the volume before."""
    shortest_tap_s: float = Field(default=1.0, gt=0)
    """At shorter TRs, each temporal weight applies to the mean of several volumes."""


@dataclass(frozen=True, eq=False)
class Network:
    """Scores for k classes from v voxels, by way of h units. With no hidden layer, h is k."""

    weights: Weights
    """(h, v), for percent signal change."""
    bias: Floats
    """(h,)"""
    responses: Floats
    """(k, h) what each class's pattern of activity adds to the units."""
    output: Floats | None = None
    """(k, h + 1) weights of the hidden units, and last the bias."""

    def scores(self, units: Floats) -> Floats:
        """Turn (..., h) weighted sums of the voxels into (..., k) scores."""
        if self.output is None:
            return units + self.bias
        return np.tanh(units + self.bias) @ self.output[:, :-1].T + self.output[:, -1]


@dataclass(frozen=True, eq=False)
class Model:
    """A trained classifier: all that is needed to classify a person's runs, on any day.

    Attributes:
        classes: The names of the k classes, in the order of the network's scores.
        params: How volumes are preprocessed, and scores turned into probabilities.
        reference: The volume that runs are realigned to.
        mask_indices: (v,) positions of the voxels in the flattened reference, in rising order.
        network: Gives each volume's scores.
        taps: The temporal filter: the weights of the newest scores and of those before them.
    """

    classes: tuple[str, ...]
    params: DecoderParams
    reference: SpatialImage
    mask_indices: Indices
    network: Network
    taps: Floats


def model_bytes(model: Model) -> bytes:
    """Return the content of a model's file. Equal models give equal bytes."""
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "rtfmri": version("rtfmri"),
        "classes": model.classes,
        _PARAMS_KEY: model.params.model_dump(),
    }
    arrays = {
        "reference": model.reference.data,
        "affine": model.reference.grid.affine,
        "mask": unmask(1, model.mask_indices, model.reference.grid).astype(np.uint8),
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
    """Read a model's file, and check that it is whole.

    Raises:
        UserError: If the file is unreadable, damaged, of another format version or not a model.
    """
    try:
        file = path.open("rb")
    except OSError as error:
        raise UserError(f"Cannot read the model {path}: {cause(error)}.") from error
    not_a_model = UserError(f"{path} is not an rtfmri model. 'rtfmri calibrate' makes one.")
    with file:
        signature = file.read(2)
        if not signature:
            raise _damaged(path, "it is empty")
        if signature != b"PK":
            raise not_a_model
        try:
            with zipfile.ZipFile(file) as archive:
                if _HEADER not in archive.namelist():
                    raise not_a_model
                return _unpack(archive, path)
        except UserError:
            raise
        except ValidationError as error:
            problem = error.errors()[0]
            name = ".".join(map(str, [_PARAMS_KEY, *problem["loc"]]))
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
    """Build the model in an archive. `read_model` words the errors of a damaged one."""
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
    params = DecoderParams.model_validate(header[_PARAMS_KEY])
    classes = tuple(header["classes"])
    distinct = len(set(classes)) == len(classes)
    if len(classes) < 2 or not distinct or not all(isinstance(name, str) for name in classes):
        raise ValueError("its classes are not two or more different names")
    stored = {name.removesuffix(".npy"): name for name in archive.namelist()}

    def array(name: str, *shape: int | None) -> np.ndarray:
        """Read an array of finite numbers. None in its `shape` allows any size but 0."""
        values = np.load(io.BytesIO(archive.read(stored[name])), allow_pickle=False)
        fits = values.ndim == len(shape) and all(
            wanted in (None, size) for size, wanted in zip(values.shape, shape, strict=True)
        )
        if not fits or values.size == 0:
            raise ValueError(f"the array {name!r} has the wrong shape")
        if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise ValueError(f"the array {name!r} holds values that are not numbers")
        return values

    reference = as_image(array("reference", None, None, None))
    grid = Grid(reference.shape, array("affine", 4, 4))
    mask_indices = flat_indices(array("mask", *grid.shape) > 0)
    hidden = params.kind == "hidden"
    bias = array("bias", None if hidden else len(classes))
    if len(mask_indices) == 0:
        raise ValueError("its mask is empty")
    network = Network(
        array("weights", len(bias), len(mask_indices)),
        bias,
        array("responses", len(classes), len(bias)),
        array("output", len(classes), len(bias) + 1) if hidden else None,
    )
    return Model(
        classes, params, SpatialImage(reference, grid), mask_indices, network, array("taps", None)
    )
