"""What all DICOM readers share: parsing a file, and getting at its fields and pixels."""

import io
import math
import re
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.pixels import get_decoder
from pydicom.tag import Tag
from pydicom.values import convert_value

from rtfmri.core.image import Array3D
from rtfmri.core.limits import MAX_FILE_BYTES
from rtfmri.inputs.scanner.formats.jpeg import JpegDecoder
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    SeriesSkipped,
    digest,
    plausible_tr,
    trailing_zeros,
)

DECODER_ADVICE = 'pip install "rtfmri[jpeg]"'

# Tags with their value representations, as explicit little-endian files hold them.
_SHARED_GROUPS = b"\x00\x52\x29\x92SQ"
_PIXEL_DATA = b"\xe0\x7f\x10\x00O"
_ONE_FRAME = uid.MRImageStorage.encode() + b"\0"
_DEFLATED = uid.DeflatedExplicitVRLittleEndian.encode()
_LONGEST_REMEMBERED, _MOST_REMEMBERED = 128, 4096
_CONVERTED: dict[object, list[Any]] = {}
_IMAGE_CLASSES = (
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
)


def is_dicom(start: bytes) -> bool:
    """Some consoles leave out the preamble, and begin with one of the first few tags."""
    bare = start[:2] in (b"\x02\0", b"\x08\0") and start[2:4] in (b"\0\0", b"\x05\0", b"\x08\0")
    return start[128:132] == b"DICM" or bare


class DicomFile:
    """A parsed file. The nested headers of its frames, which are slow to parse, are set aside."""

    def __init__(self, content: bytes, decoder: JpegDecoder) -> None:
        self.content = content
        self._decoder = decoder
        _check_unpacked_size(content)
        start = -1 if _ONE_FRAME in content[:512] else content.find(_SHARED_GROUPS)
        end = content.find(_PIXEL_DATA, start) if start > 0 else -1
        self.groups = content[start:end] if end > 0 else None
        self.header = _parse(content if self.groups is None else content[:start] + content[end:])

    @cached_property
    def whole(self) -> Dataset:
        """The header with the nested ones."""
        return self.header if self.groups is None else _parse(self.content)

    @cached_property
    def vendor(self) -> str:
        """The maker's first word in capitals, such as SIEMENS, GE or PHILIPS."""
        word = re.split("[^A-Z]", text(self.header, "Manufacturer").upper())[0]
        return "GE" if word in ("GEMS", "GENERAL") else word

    @cached_property
    def image_type(self) -> tuple[str, ...]:
        return tuple(str(word).upper() for word in values(self.header, "ImageType"))

    def require_pixels(self) -> None:
        header = self.header
        if "PixelData" in header and "SeriesInstanceUID" in header:
            return
        if "SeriesInstanceUID" in header and header.get("SOPClassUID") not in _IMAGE_CLASSES:
            key = digest(text(header, "SeriesInstanceUID"))
            raise SeriesSkipped(
                "it is a report without pixels", key, integer(header, "SeriesNumber")
            )
        if "PixelData" in header:
            raise ImageFileError("its header does not name its series")
        raise ImageFileError("it has no pixels: it is cut short, or is a report")

    def pixels(self) -> np.ndarray:
        """Return the stored values, as (frame, row, column)."""
        header = self.header
        if (integer(header, "SamplesPerPixel") or 1) != 1:
            raise ImageFileError("it holds a colour picture")
        shape = (integer(header, "NumberOfFrames") or 1, header.Rows, header.Columns)
        expected = math.prod(shape) * header.BitsAllocated // 8
        if expected > MAX_FILE_BYTES:
            raise ImageFileError(f"its pixels are beyond the limit of {MAX_FILE_BYTES:,} bytes")
        syntax = header.file_meta.TransferSyntaxUID
        if not syntax.is_compressed:
            # pydicom accepts a file that is cut inside its pixels.
            if (found := len(header.PixelData or b"")) < expected:
                raise ImageFileError(f"it holds only {found} of its {expected} bytes of pixels")
        elif not get_decoder(syntax).is_available:
            raise ImageFileError(
                f"its pixels are compressed as {syntax.name}, which needs {DECODER_ADVICE}"
            )
        elif syntax != uid.RLELossless:
            if (decoded := self._decoder.decode(self.content)) is None:
                raise ImageFileError("its compressed pixels are damaged")
            return decoded.reshape(shape)
        if syntax.is_compressed or not syntax.is_little_endian or header.BitsAllocated != 16:
            return header.pixel_array.reshape(shape)
        # The usual case, for which pydicom's general decoder takes longer than the whole header.
        dtype = "<i2" if integer(header, "PixelRepresentation") else "<u2"
        stored = np.frombuffer(header.PixelData, dtype, math.prod(shape)).reshape(shape)
        spare_bits = 16 - (integer(header, "BitsStored") or 16)
        return stored << spare_bits >> spare_bits if 0 < spare_bits < 16 else stored

    def zero_tail(self, slice_pixels: int, spare_pixels: int = 0) -> float:
        """See `Contents.zero_tail`. The last `spare_pixels` belong to no slice."""
        zeros = trailing_zeros(self.header.PixelData) * 8 / self.header.BitsAllocated
        return max(zeros - spare_pixels, 0) / slice_pixels


def _parse(content: bytes) -> Dataset:
    header = pydicom.dcmread(io.BytesIO(content), force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        implicit = header.original_encoding[0]
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        header.file_meta.TransferSyntaxUID = syntax
    return header


def _check_unpacked_size(content: bytes) -> None:
    """pydicom unpacks a deflated file in one piece, however large it turns out to be."""
    if _DEFLATED not in content[:1024]:
        return
    rest = content[144 + int.from_bytes(content[140:144], "little") :]
    stream, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    while rest and not stream.eof:
        size += len(stream.decompress(rest, 2**24))
        rest = stream.unconsumed_tail
        if size > MAX_FILE_BYTES:
            raise ImageFileError(f"unpacked, it is beyond the limit of {MAX_FILE_BYTES:,} bytes")


def values(header: Dataset, tag: str | int, kind: str | None = None) -> list[Any]:
    """Return a field's values; none if it is missing or damaged.

    `kind` is the value representation of a private field, which implicit files do not state.
    """
    stored = header.get_item(tag, keep_deferred=True)
    if stored is None:
        return []
    # Converting a field is slow, and most are the same in every file of a series.
    if isinstance(stored, RawDataElement) and stored.length <= _LONGEST_REMEMBERED:
        key = (tag, kind, stored.VR, stored.is_little_endian, stored.value)
        if (known := _CONVERTED.get(key)) is None:
            if len(_CONVERTED) >= _MOST_REMEMBERED:
                _CONVERTED.clear()
            known = _CONVERTED[key] = _convert(header, tag, kind)
        return known
    return _convert(header, tag, kind)


def _convert(header: Dataset, tag: str | int, kind: str | None) -> list[Any]:
    try:
        element = header[tag]
        value = element.value
        if kind and element.VR == "UN" and value:
            raw = RawDataElement(Tag(tag), kind, len(value), value, 0, True, True)
            value = convert_value(kind, raw)
    except Exception:
        return []
    several = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return [item for item in (value if several else [value]) if item is not None and item != ""]


def numbers(header: Dataset, tag: str | int, kind: str | None = None) -> list[float]:
    try:
        found = [float(value) for value in values(header, tag, kind)]
    except (TypeError, ValueError):
        return []
    return found if all(map(math.isfinite, found)) else []


def number(header: Dataset, tag: str | int, kind: str | None = None) -> float | None:
    return next(iter(numbers(header, tag, kind)), None)


def integer(header: Dataset, tag: str | int, kind: str | None = None) -> int | None:
    found = number(header, tag, kind)
    return None if found is None else int(found)


def text(header: Dataset, tag: str | int, kind: str | None = None) -> str:
    return "\\".join(map(str, values(header, tag, kind))).strip()


def item(header: Dataset, tag: str | int) -> Dataset:
    """Return the first item of a sequence, or an empty one."""
    return next(
        (each for each in values(header, tag, "SQ") if isinstance(each, Dataset)), Dataset()
    )


def clock_s(stamp: str, dated: bool = False) -> float | None:
    """Return the time of day of a DICOM time, or of a date and time.

    >>> clock_s("010203.5"), clock_s("20300101010203.5+0100", dated=True), clock_s("")
    (3723.5, 3723.5, None)
    """
    digits = stamp[8 * dated :].replace(":", "").replace("-", "+").partition("+")[0]
    try:
        return 3600 * int(digits[:2]) + 60 * int(digits[2:4]) + float(digits[4:])
    except ValueError:
        return None


def rescaling(header: Dataset) -> tuple[float, float]:
    return number(header, "RescaleSlope") or 1.0, number(header, "RescaleIntercept") or 0.0


def upright(frames: np.ndarray, scales: Sequence[tuple[float, float]]) -> Array3D:
    """Turn (slice, row, column) into an image, with rows counted from the bottom as dcm2niix does.

    `scales` has a slope and an intercept for each slice, or one pair for all.
    """
    image = np.array(frames[:, ::-1], np.float32, order="C")
    if any(scale != (1, 0) for scale in scales):
        with np.errstate(all="ignore"):
            slopes, intercepts = np.array(scales, np.float32).T[:, :, None, None]
            image *= slopes
            image += intercepts
    return image.T


def tr_s(header: Dataset, pause_s: float = 0.0) -> float | None:
    tr_ms = number(header, "RepetitionTime")
    return plausible_tr(tr_ms / 1000 + pause_s) if tr_ms else None
