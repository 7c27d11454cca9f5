"""What all DICOM readers share: parsing a file, and getting at its fields and pixels.

The functions that read a field take a keyword or a tag. They never raise: a field that is damaged
counts as missing. `vr` is the value representation of a private field, such as "SS", which files
in the implicit syntax do not state.
"""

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
from rtfmri.inputs.scanner.formats.base import plausible_tr, trailing_zeros
from rtfmri.inputs.scanner.formats.jpeg import JpegDecoder
from rtfmri.inputs.scanner.volume_file import ImageFileError, SeriesSkipped, digest

DECODER_ADVICE = 'pip install "rtfmri[jpeg]"'

# Tags with their value representations, as explicit little-endian files hold them.
_SHARED_GROUPS = b"\x00\x52\x29\x92SQ"
_PIXEL_DATA = b"\xe0\x7f\x10\x00O"
_SINGLE_FRAME_CLASS = uid.MRImageStorage.encode() + b"\0"
_DEFLATED = uid.DeflatedExplicitVRLittleEndian.encode()
_MAX_CACHED_FIELD_BYTES = 128
_MAX_CACHED_FIELDS = 4096
_FIELD_CACHE: dict[object, list[Any]] = {}
_IMAGE_CLASSES = (
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
)


class DicomFile:
    """A parsed DICOM file.

    Parameters
    ----------
    content
        The whole file.
    decoder
        Decodes its pixels if they are in one of the JPEG forms.

    Attributes
    ----------
    header
        The fields and pixel data. The nested headers of an enhanced file's frames are slow to
        parse, so they are left out where they can be found without parsing.
    raw_frame_headers
        The bytes that were left out, or None.
    """

    def __init__(self, content: bytes, decoder: JpegDecoder) -> None:
        self.content = content
        self._decoder = decoder
        _check_unpacked_size(content)
        self.raw_frame_headers: bytes | None = None
        if span := _frame_headers_span(content):
            start, end = span
            self.raw_frame_headers = content[start:end]
            content = content[:start] + content[end:]
        self.header = _parse(content)

    @cached_property
    def full_header(self) -> Dataset:
        """The header with those of the frames."""
        return self.header if self.raw_frame_headers is None else _parse(self.content)

    @property
    def is_enhanced(self) -> bool:
        """Whether each frame has a header of its own."""
        if self.raw_frame_headers is not None:
            return True
        return "PerFrameFunctionalGroupsSequence" in self.header

    @cached_property
    def vendor(self) -> str:
        """The maker's first word in capitals, such as SIEMENS, GE or PHILIPS."""
        word = re.split("[^A-Z]", text(self.header, "Manufacturer").upper())[0]
        return "GE" if word in ("GEMS", "GENERAL") else word

    @cached_property
    def image_type(self) -> tuple[str, ...]:
        """The words of ImageType in capitals, such as ORIGINAL, PRIMARY, M and MOSAIC."""
        return tuple(str(word).upper() for word in values(self.header, "ImageType"))

    def require_pixels(self) -> None:
        """Refuse a file that is not an image of a known series."""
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
        if 0 < spare_bits < 16:
            # The unused high bits may hold anything. Shifting clears them, or extends the sign.
            return (stored << spare_bits) >> spare_bits
        return stored

    def zero_tail_slices(self, slice_pixels: int, padding_pixels: int = 0) -> float:
        """Return how many slices' worth of zeros end the pixels, beyond those that pad a mosaic."""
        zero_pixels = trailing_zeros(self.header.PixelData) * 8 / self.header.BitsAllocated
        return max(zero_pixels - padding_pixels, 0) / slice_pixels


def _frame_headers_span(content: bytes) -> tuple[int, int] | None:
    """Return where the nested headers of an enhanced file start and end, if its bytes show it."""
    if _SINGLE_FRAME_CLASS in content[:512]:
        return None
    start = content.find(_SHARED_GROUPS)
    if start <= 0:
        return None
    end = content.find(_PIXEL_DATA, start)
    return (start, end) if end > 0 else None


def _parse(content: bytes) -> Dataset:
    header = pydicom.dcmread(io.BytesIO(content), force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        implicit = header.original_encoding[0]
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        header.file_meta.TransferSyntaxUID = syntax
    return header


def _check_unpacked_size(content: bytes) -> None:
    """Refuse a deflated file that is too large. pydicom would unpack it in one piece."""
    if _DEFLATED not in content[:1024]:
        return
    file_meta_bytes = int.from_bytes(content[140:144], "little")
    rest = content[144 + file_meta_bytes :]
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    size = 0
    while rest and not stream.eof:
        size += len(stream.decompress(rest, 2**24))
        rest = stream.unconsumed_tail
        if size > MAX_FILE_BYTES:
            raise ImageFileError(f"unpacked, it is beyond the limit of {MAX_FILE_BYTES:,} bytes")


def values(header: Dataset, tag: str | int, vr: str | None = None) -> list[Any]:
    """Return a field's values; none if it is missing or damaged."""
    stored = header.get_item(tag, keep_deferred=True)
    if stored is None:
        return []
    # Converting a field is slow, and most are the same in every file of a series.
    if isinstance(stored, RawDataElement) and stored.length <= _MAX_CACHED_FIELD_BYTES:
        key = (tag, vr, stored.VR, stored.is_little_endian, stored.value)
        if (known := _FIELD_CACHE.get(key)) is None:
            if len(_FIELD_CACHE) >= _MAX_CACHED_FIELDS:
                _FIELD_CACHE.clear()
            known = _FIELD_CACHE[key] = _convert(header, tag, vr)
        return known
    return _convert(header, tag, vr)


def _convert(header: Dataset, tag: str | int, vr: str | None) -> list[Any]:
    try:
        element = header[tag]
        value = element.value
        if vr and element.VR == "UN" and value:
            raw = RawDataElement(Tag(tag), vr, len(value), value, 0, True, True)
            value = convert_value(vr, raw)
    except Exception:
        return []
    if not isinstance(value, Sequence) or isinstance(value, str | bytes):
        value = [value]
    return [each for each in value if each is not None and each != ""]


def numbers(header: Dataset, tag: str | int, vr: str | None = None) -> list[float]:
    """Return a field's values as numbers; none unless all of them are finite."""
    try:
        found = [float(value) for value in values(header, tag, vr)]
    except (TypeError, ValueError):
        return []
    return found if all(map(math.isfinite, found)) else []


def number(header: Dataset, tag: str | int, vr: str | None = None) -> float | None:
    """Return a field's first number."""
    found = numbers(header, tag, vr)
    return found[0] if found else None


def integer(header: Dataset, tag: str | int, vr: str | None = None) -> int | None:
    """Return a field's first number, without any fraction."""
    found = number(header, tag, vr)
    return None if found is None else int(found)


def text(header: Dataset, tag: str | int, vr: str | None = None) -> str:
    """Return a field as text, with a backslash between its values."""
    return "\\".join(map(str, values(header, tag, vr))).strip()


def item(header: Dataset, tag: str | int) -> Dataset:
    """Return the first item of a sequence, or an empty one."""
    for each in values(header, tag, "SQ"):
        if isinstance(each, Dataset):
            return each
    return Dataset()


def clock_s(stamp: str, dated: bool = False) -> float | None:
    """Return the time of day of a DICOM time, or of a date and time.

    >>> clock_s("010203.5"), clock_s("20300101010203.5+0100", dated=True), clock_s("")
    (3723.5, 3723.5, None)
    """
    if dated:
        stamp = stamp[len("YYYYMMDD") :]
    if stamp.count(":") == 2:  # As sidecars have it, where dcm2niix may write 9:5:7.5.
        stamp = "".join(part.zfill(2) for part in stamp.split(":"))
    without_zone = stamp.replace("-", "+").partition("+")[0]
    digits = without_zone.replace(":", "")
    try:
        seconds = 3600 * int(digits[:2]) + 60 * int(digits[2:4]) + float(digits[4:])
    except ValueError:
        return None
    return seconds if math.isfinite(seconds) else None


def rescaling(header: Dataset) -> tuple[float, float]:
    """Return the slope and intercept that turn stored values into intensities."""
    slope = number(header, "RescaleSlope") or 1.0
    intercept = number(header, "RescaleIntercept") or 0.0
    return slope, intercept


def to_image(frames: np.ndarray, rescalings: Sequence[tuple[float, float]]) -> Array3D:
    """Turn (slice, row, column) into an image, with rows counted from the bottom as dcm2niix does.

    `rescalings` has a slope and an intercept for each slice, or one pair for all.
    """
    image = np.array(frames[:, ::-1], np.float32, order="C")
    if any(rescaling != (1, 0) for rescaling in rescalings):
        with np.errstate(all="ignore"):
            slopes, intercepts = np.array(rescalings, np.float32).T[:, :, None, None]
            image *= slopes
            image += intercepts
    return image.T


def tr_s(header: Dataset, delay_s: float = 0.0) -> float | None:
    """Return RepetitionTime plus any delay between volumes, if that is a plausible TR."""
    tr_ms = number(header, "RepetitionTime")
    return plausible_tr(tr_ms / 1000 + delay_s) if tr_ms else None
