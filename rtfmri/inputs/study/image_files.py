"""Opening the file of a mask, map, reference or T1 image, in any format that nibabel reads.

DICOM, PAR/REC and folders go to the scanner's readers. So does a file that nibabel gives up on,
since they tell formats by content and not by name. Sizes are checked before any voxel is read.
"""

import logging
import math
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIImage
from nibabel.freesurfer import mghformat
from nibabel.imageclasses import all_image_classes
from nibabel.openers import ImageOpener
from nibabel.parrec import PARRECImage
from nibabel.tripwire import TripWireError
from numpy.typing import NDArray

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Array3D, Grid, SpatialImage, as_image
from rtfmri.core.limits import MAX_IMAGE_VOXELS, MAX_SIDE, MAX_TEXT_BYTES
from rtfmri.core.standard_spaces import StandardSpace, space_of_code
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.formats.base import check_shape
from rtfmri.inputs.scanner.formats.nifti import grid_in_mm
from rtfmri.inputs.scanner.stored import read_first_volume
from rtfmri.inputs.scanner.volume_file import ImageFileError

_SURFACE_ENDING = re.compile(r"\.(gii|annot|label|curv|dset|srf|smp|poi)(\.gz|\.bz2)?$", re.I)
_SURFACE = "it holds a surface, not a volume. Project it into a volume first"
_SCANNER_ENDING = re.compile(r"\.(nii|hdr|img)(\.gz)?$", re.I)
"""Of the files that both nibabel and the scanner's readers know."""
_AFNI_TLRC_VIEW = 2
_MAX_NETCDF_AXES = 32

_NibabelImage = Any
"""Each format's class has its own header and proxy, which no common type describes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageFile:
    """What a file's header says of its image, and the means to read the first volume."""

    role: str
    """What the image is called in errors and warnings, such as "mask"."""
    path: Path
    grid: Grid
    count: int = 1
    """Of its volumes. Of the scanner's files, only the first is ever seen."""
    oriented: bool
    """False if the header does not say where the image lies."""
    voxels: Callable[[], Array3D]
    declared_space: StandardSpace | None = None
    """The template that the header names."""
    nifti: nib.Nifti1Header | None = None
    integer_levels: int | None = None
    """How many values the file's type holds, if it is integers with a scale factor."""
    slope: float | None = None
    """That factor, if the whole file has the same."""

    def read(self) -> SpatialImage:
        """Return the first volume, with zero for values that are not numbers.

        Raises `UserError` if it cannot be read, or has no voxel above zero.
        """
        with _refusing(self.role), _quietly():
            data = as_image(self.voxels())
        data[~np.isfinite(data)] = 0
        if not data.max() > 0:
            raise UserError(f"The {self.role} is empty: none of its voxels is above zero.")
        return SpatialImage(data, self.grid)

    def step(self, values: Array3D) -> float:
        """Return how far apart the scaled integers that hold `values` lie. 0 if none do."""
        if self.slope is not None:
            return abs(self.slope)
        if self.integer_levels is None:
            return 0.0
        return float(np.ptp(values)) / (self.integer_levels - 1)


def open_image(path: Path, role: str, alone: bool = False) -> ImageFile:
    """Open a file, or a folder of scanner files.

    `role` names it in the `UserError`s. If it must be `alone`, several volumes are refused.
    """
    if file := open_header(path, role):
        if alone and file.count > 1:
            raise UserError(
                f"The {role} cannot be used. It has {file.count} volumes. "
                "Save the one that you mean by itself."
            )
        return file
    volume = read_first_volume(path, role, alone)
    series = volume.series
    return ImageFile(
        role=role,
        path=path,
        grid=series.grid,
        oriented=series.oriented,
        voxels=lambda: volume.data,
        declared_space="a template's" if series.in_template else None,
    )


def open_header(path: Path, role: str) -> ImageFile | None:
    """Do as `open_image` without reading voxels. Return None if it takes the scanner's readers."""
    if not path.is_file():
        return None
    with _refusing(role), _quietly():
        if _SURFACE_ENDING.search(path.name):
            raise ImageFileError(_SURFACE)
        try:
            image = _load(path)
        except ImageFileError:
            raise
        except Exception:
            if _SCANNER_ENDING.search(path.name):
                return None
            raise
        return None if image is None else _describe(image, path, role)


def _load(path: Path) -> _NibabelImage | None:
    """Do as `nibabel.load`, but look first at the formats whose loading is not free."""
    image_class: Any = next((c for c in all_image_classes if c.path_maybe_image(path)[0]), None)
    if image_class in (None, PARRECImage):
        return None
    if image_class is nib.Cifti2Image:
        raise ImageFileError(_SURFACE)
    files = image_class.filespec_to_file_map(path)
    if image_class is nib.MGHImage:  # Loading unpacks it all, to reach its footer.
        _check_matrix(tuple(_mgh_fields(path)["dims"][:3].tolist()))
    elif image_class is nib.Minc1Image:  # Loading reads all its voxels.
        _check_whole(_netcdf_sizes(path))
    elif image_class is AFNIImage:
        if Path(files["header"].filename).stat().st_size > MAX_TEXT_BYTES:
            raise ImageFileError(f"its header is beyond the limit of {MAX_TEXT_BYTES:,} bytes")
    elif "mat" in files and (mat_file := pairs.beside(path, ".mat")):
        files["mat"].filename = str(mat_file)  # It need not be packed as the image is.
    image = image_class.from_file_map(files, mmap=False)
    if image_class in (nib.Nifti1Image, nib.Nifti2Image) and not image.dataobj.offset:
        return None  # nibabel would read the header as voxels.
    return image


def _mgh_fields(path: Path) -> NDArray[np.void]:
    with ImageOpener(str(path)) as stream:
        start = stream.read(mghformat.header_dtype.itemsize)
    return np.frombuffer(start, mghformat.header_dtype)[0]


def _netcdf_sizes(path: Path) -> tuple[int, ...]:
    """Return the lengths of the axes that a MINC 1 file's header lists."""
    sizes = []
    with ImageOpener(str(path)) as stream:
        _, records, _, count = struct.unpack(">4sIII", stream.read(16))
        for _ in range(min(count, _MAX_NETCDF_AXES)):
            (name_bytes,) = struct.unpack(">I", stream.read(4))
            stream.seek(stream.tell() + 4 * math.ceil(name_bytes / 4))
            sizes.append(struct.unpack(">I", stream.read(4))[0] or records)
    return tuple(sizes)


def _check_matrix(shape: tuple[int, ...]) -> None:
    if max(shape) > MAX_SIDE and min(shape) == 1:  # FreeSurfer lists vertices along an axis.
        raise ImageFileError(_SURFACE)
    check_shape(shape)


def _check_whole(sizes: tuple[int, ...]) -> None:
    """Refuse a file that must be read whole, if all its volumes together are too large."""
    if math.prod(sizes) > MAX_IMAGE_VOXELS:
        raise ImageFileError(
            f"its matrix, {' x '.join(map(str, sizes))}, is beyond the limit of "
            f"{MAX_IMAGE_VOXELS:,} voxels"
        )


def _describe(image: _NibabelImage, path: Path, role: str) -> ImageFile:
    header, affine = image.header, np.array(image.affine, float)
    sizes = tuple(map(int, image.shape))
    is_spatial = [axis < 3 for axis in range(len(sizes))]
    if isinstance(image, nib.Minc1Image):  # MINC names its axes, and time mostly comes first.
        minc: Any = image.dataobj
        is_spatial = [name.endswith("space") for name in minc.minc_file._dim_names]
    shape = (*(size for size, spatial in zip(sizes, is_spatial, strict=True) if spatial), 1, 1)[:3]
    _check_matrix(shape)
    units = int(header["xyzt_units"]) if isinstance(header, nib.Nifti1Header) else 0
    grid, _ = grid_in_mm(shape, affine, units)  # The run that it was drawn on has the warning.
    first = tuple(slice(None) if spatial else 0 for spatial in is_spatial)
    file = ImageFile(
        role=role,
        path=path,
        grid=grid,
        count=math.prod(sizes) // math.prod(shape),
        oriented=True,
        voxels=partial(_voxels, image, first, shape),
    )
    return _with_scaling(_with_space(file, image), image)


def _with_space(file: ImageFile, image: _NibabelImage) -> ImageFile:
    """Add what each format has to say of where its image lies."""
    header = image.header
    if isinstance(header, nib.Nifti1Header):
        code = int(header["sform_code"] or header["qform_code"])  # That of the affine in use.
        return replace(file, oriented=code != 0, declared_space=space_of_code(code), nifti=header)
    if isinstance(header, nib.AnalyzeHeader):
        return replace(file, oriented=pairs.beside(file.path, ".mat") is not None)
    if isinstance(image, nib.MGHImage):  # nibabel makes up an affine, and sets the flag.
        return replace(file, oriented=bool(_mgh_fields(file.path)["goodRASFlag"] > 0))
    if isinstance(image, AFNIImage):
        name = str(header.info.get("TEMPLATE_SPACE"))
        view = np.ravel(header.info.get("SCENE_DATA", 0))[0]  # +tlrc serves for every template.
        if name.startswith("MNI"):
            return replace(file, declared_space="MNI")
        if view == _AFNI_TLRC_VIEW or name.startswith(("TLRC", "TT_")):
            return replace(file, declared_space="Talairach")
    return file


def _with_scaling(file: ImageFile, image: _NibabelImage) -> ImageFile:
    dtype, proxy = image.get_data_dtype(), image.dataobj
    if dtype.kind not in "iu":
        return file
    if isinstance(image, nib.Minc1Image):  # Each slice may have its own factor.
        return replace(file, integer_levels=256**dtype.itemsize)
    if isinstance(image, AFNIImage):
        return file if proxy.scaling is None else replace(file, slope=float(proxy.scaling[0]))
    return file if (proxy.slope, proxy.inter) == (1, 0) else replace(file, slope=float(proxy.slope))


def _voxels(
    image: _NibabelImage, first: tuple[slice | int, ...], shape: tuple[int, ...]
) -> Array3D:
    proxy = image.dataobj
    values = np.asarray(proxy[first])
    if isinstance(proxy, ArrayProxy) and values.size == math.prod(proxy.shape):
        # nibabel stops at the last voxel, and so never has a packed file's checksum compared.
        with ImageOpener(proxy.file_like) as stream:
            stream.seek(proxy.offset + values.size * proxy.dtype.itemsize)
            stream.read(2**20)
    return as_image(_as_numbers(values).reshape(shape))


def _as_numbers(values: NDArray[Any]) -> NDArray[Any]:
    """Give complex numbers as their magnitude, and a colour as its grey or else as 0xRRGGBB."""
    if values.dtype.names:
        red, green, blue = (values[channel].astype(np.int32) for channel in "RGB")
        is_grey = np.array_equal(red, green) and np.array_equal(red, blue)
        return red if is_grey else red << 16 | green << 8 | blue
    if values.dtype.kind == "c":
        return np.abs(values) if values.imag.any() else values.real
    return values


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep nibabel from printing what it mends in a header."""
    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.disabled = was_disabled


@contextmanager
def _refusing(role: str) -> Iterator[None]:
    """Turn whatever a parser raises into `UserError`. Its own text may quote a path or a header."""
    try:
        yield
    except Exception as error:
        reason = f"it is damaged or cut short ({type(error).__name__})"
        if isinstance(error, ImageFileError):
            reason = str(error)
        elif isinstance(error, FileNotFoundError):
            reason = "the other file of its pair is missing"
        elif isinstance(error, OSError) and error.strerror:
            reason = cause(error)
        elif isinstance(error, TripWireError):
            reason = "it is packed in a way that this Python cannot unpack. Unpack it first"
        raise UserError(f"The {role} cannot be used: {reason}.") from error
