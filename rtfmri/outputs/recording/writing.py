"""Writing files so that a crash at any moment leaves them readable.

Small files are replaced whole, and the 4D file grows a volume at a time. The readers of those two
kinds of NIfTI file are here as well, and the checks that a folder can take a recording.
"""

import errno
import gzip
import json
import math
import os
import shutil
import tempfile
import zlib
from contextlib import suppress
from io import FileIO
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import DTypeLike

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Array3D, Grid, Series, SpatialImage, as_image
from rtfmri.inputs.study.provenance import NO_REFERENCE

_DATA_OFFSET = 352
"""Where the voxels of a NIfTI-1 file with no extensions begin."""
_VOXEL_BYTES = 4
_TYPICAL_SHAPE = (96, 96, 60)
_TYPICAL_VOLUMES = 500
_SPARE_BYTES = 50e6
"""For messages, maps and a model."""


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a reader finds either the old one or all of the new one."""
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def writable_folder(folder: Path) -> Path:
    """Make a folder and return it. Raise `UserError` if it cannot be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else cause(error)
        raise UserError(f"Cannot write to the output folder {folder}: {reason}.") from error
    return folder


def write_json(path: Path, fields: object) -> None:
    """Write a JSON file atomically."""
    write_atomically(path, json.dumps(fields, indent=1).encode() + b"\n")


def write_all(file: FileIO, content: bytes | memoryview) -> None:
    """Write all of `content` to an unbuffered file, which may take only a part at a time."""
    rest = memoryview(content).cast("B")
    while rest:
        rest = rest[file.write(rest) :]


def nifti_header(grid: Grid, dtype: DTypeLike = np.float32) -> nib.Nifti1Header:
    """Return a header with the geometry and nothing else, so that no patient detail gets in."""
    header = nib.Nifti1Header()
    header.set_data_shape(grid.shape)
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, "scanner")
    header.set_sform(grid.affine, "scanner")
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4] = 0
    return header


def timing_fields(series: Series) -> dict[str, object]:
    """Return what is known of a series' timing, by the names of a BIDS sidecar."""
    fields: dict[str, object] = {}
    if series.tr_s is not None:
        fields["RepetitionTime"] = series.tr_s
    if series.slice_times_s is not None:
        fields["SliceTiming"] = series.slice_times_s
        fields["SliceEncodingDirection"] = "ijk"[series.slice_axis]
    return fields


def write_image(
    path: Path,
    image: SpatialImage,
    dtype: DTypeLike = np.float32,
    intent: str = "none",
    stamp: str = NO_REFERENCE,
) -> None:
    """Write a gzipped NIfTI file atomically.

    `intent` is NIfTI's, such as "z score". `stamp` names the reference that the image lies on.
    """
    write_atomically(path, image_bytes(image, dtype, intent, stamp))


def read_written_image(path: Path) -> SpatialImage:
    """Read what `write_image` wrote."""
    image = nib.Nifti1Image.from_bytes(gzip.decompress(path.read_bytes()))
    return SpatialImage(as_image(image.dataobj), Grid(image.shape, image.affine))


def image_bytes(
    image: SpatialImage,
    dtype: DTypeLike = np.float32,
    intent: str = "none",
    stamp: str = NO_REFERENCE,
) -> bytes:
    """Return the content of a gzipped NIfTI file."""
    header = nifti_header(image.grid, dtype)
    header.set_intent(intent)
    header["descrip"] = stamp
    content = nib.Nifti1Image(image.data.astype(dtype), image.grid.affine, header).to_bytes()
    return gzip.compress(content, compresslevel=1, mtime=0)


def reopen(path: Path, keep: int) -> FileIO:
    """Open or make a file, to go on writing after its first `keep` bytes."""
    path.touch()
    file = FileIO(path, "r+")
    file.truncate(file.seek(keep))
    return file


def is_at(file: FileIO, path: Path) -> bool:
    """Tell whether a path leads to an open file, as it does until that is deleted or moved."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError:
        return False


def is_there(path: Path) -> bool:
    """Tell whether something exists. On a share that has gone, `Path.exists` may raise instead."""
    try:
        return path.exists()
    except OSError:
        return False


def volumes_in(path: Path) -> int:
    """Return how many whole volumes a `GrowingNifti` holds, which may have been gzipped since."""
    if not path.exists():
        return 0
    is_zipped = path.suffix == ".gz"
    with gzip.open(path) if is_zipped else path.open("rb") as file:
        block = file.read(nib.Nifti1Header.sizeof_hdr)
    if len(block) < nib.Nifti1Header.sizeof_hdr:
        return 0
    header = nib.Nifti1Header(block, check=False)
    *shape, counted = header["dim"][1:5].tolist()
    volume_bytes = int(header["bitpix"]) // 8 * math.prod(shape)
    if volume_bytes <= 0:  # The crash came between the first volume and its header.
        return 0
    offset = int(header["vox_offset"])
    if is_zipped and _ends_with_size(path, offset + counted * volume_bytes):
        return counted
    size = _unzipped_size(path) if is_zipped else path.stat().st_size
    return min(counted, max(size - offset, 0) // volume_bytes)


def _ends_with_size(path: Path, size_bytes: int) -> bool:
    """Tell whether a gzipped file is whole. Its last four bytes are then its size, modulo 2**32."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(4), "little") == size_bytes % 2**32


def _unzipped_size(path: Path) -> int:
    """Return how many bytes can be read from a gzipped file before it ends or breaks off."""
    size = 0
    with gzip.open(path) as file, suppress(EOFError, OSError, zlib.error):
        while chunk := file.read1(2**20):
            size += len(chunk)
    return size


def read_volume(file: FileIO, grid: Grid, index: int) -> Array3D:
    """Read a volume of a `GrowingNifti`."""
    image = np.empty(grid.shape, np.float32, order="F")
    file.seek(_DATA_OFFSET + index * image.nbytes)
    if file.readinto(image.T.data) != image.nbytes:
        raise OSError(errno.EIO, "the recording is cut short")
    return image


class GrowingNifti:
    """A 4D NIfTI file of float32 that is written a volume at a time, and can always be read.

    Its header counts a volume only once that is wholly written. The caller closes `file`.

    Parameters
    ----------
    path : Path
        An uncompressed ``.nii`` file.
    grid : Grid
        The shape and affine of each volume.
    tr_s : float or None
        The repetition time, if it is known.
    count : int
        How many volumes of an existing file to keep.
    """

    def __init__(self, path: Path, grid: Grid, tr_s: float | None, count: int = 0) -> None:
        self._header = nifti_header(grid)
        self._header["dim"][0] = 4  # The number of dimensions.
        self._header["dim"][4] = count
        self._header["pixdim"][4] = tr_s or 0
        self._header["vox_offset"] = _DATA_OFFSET
        self._volume_bytes = _VOXEL_BYTES * math.prod(grid.shape)
        self.count = count
        self.file = reopen(path, self._size_bytes)

    @property
    def _size_bytes(self) -> int:
        return _DATA_OFFSET + self.count * self._volume_bytes if self.count else 0

    def write(self, index: int, image: Array3D) -> None:
        """Store a volume at its index. Volumes that were passed over read as zeros."""
        self.file.seek(_DATA_OFFSET + index * self._volume_bytes, os.SEEK_SET)
        try:
            write_all(self.file, image.T.data)
        except OSError:
            with suppress(OSError):  # Part of a volume takes the room of a great many messages.
                self.file.truncate(self._size_bytes)
            raise
        if index >= self.count:
            self._header["dim"][4] = index + 1
            self.file.seek(0)
            write_all(self.file, self._header.binaryblock)
            self.count = index + 1


def lack_of_room(folder: Path, shape: tuple[int, ...] | None, volumes: int | None) -> str | None:
    """Return a warning if a run may not fit on the disk. What is not known is taken as typical."""
    try:
        free = shutil.disk_usage(folder).free
    except OSError:
        return None
    count = volumes or _TYPICAL_VOLUMES
    needed = _VOXEL_BYTES * math.prod(shape or _TYPICAL_SHAPE) * count + _SPARE_BYTES
    if free >= needed:
        return None
    run = f"a run of {count} {'such' if shape else 'typical'} volumes"
    return (
        f"The disk for recordings has {free / 1e6:,.0f} MB free, and {run} needs "
        f"{needed / 1e6:,.0f} MB. Make room now."
    )
