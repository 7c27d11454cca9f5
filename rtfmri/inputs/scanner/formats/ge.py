"""GE's private headers. Slice times follow from the protocol, as the tags for them are unreliable.

The rules are those that GE gave for dcm2niix (github.com/neurolabusc/dcm_qa_ge).
"""

import math
import re
import zlib

import numpy as np
from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.volume_file import Scheme, SeriesInfo

_SEQUENCE, _ECHOES, _SLICES, _TIMER = 0x0019109C, 0x0019107E, 0x0021104F, 0x0021105E
_PROTOCOL, _GROUP_DELAY, _MULTIBAND = 0x0025101B, 0x0043107C, 0x004310B6
_LARGEST_PROTOCOL = 2**20
_RELEASE = re.compile(r"[A-Z]{2}(\d+)\.(\d+)_(?:R(\d+))?")


def scheme(header: Dataset, label: SeriesInfo) -> Scheme:
    protocol = _protocol(header)
    options = protocol.get("IOPT", "")
    sequence = dicom.text(header, _SEQUENCE, "LO")
    real_time = "FMRI" in options or sequence.startswith("epiRT")
    multiphase = not real_time and ("MPh" in options or sequence == "epi")
    # RepetitionTime leaves out the pause after each volume.
    pause_s = dicom.number(header, _GROUP_DELAY, "FL") or 0.0
    varies = "MPhVar" in options
    if multiphase and not pause_s and not varies and protocol.get("DELACQ") != "Minimum":
        pause_s = _number(protocol.get("DELACQNOAV"))
    mask_indices = dicom.text(header, "MRAcquisitionType") != "3D"
    slices = dicom.integer(header, _SLICES, "SS") if mask_indices else None
    busy_s, times_s = dicom.tr_s(header), None
    if protocol and slices and slices > 0 and busy_s and (real_time or multiphase) and not varies:
        bands = max(dicom.integer(header, _MULTIBAND, "LO") or 1, _number(protocol.get("MBACCEL")))
        interleaved = multiphase or protocol.get("SLICEORDER") != "0"
        times_s = _slice_times_s(slices, int(bands), interleaved, busy_s, _release(header))
    return Scheme(label, slices, dicom.tr_s(header, max(pause_s, 0)), times_s)


def volume_number(header: Dataset, instance: int, slices: int | None) -> int | None:
    """InstanceNumber runs through slices and echoes, and then through time."""
    echoes = dicom.integer(header, _ECHOES, "SS") or 1
    return (instance - 1) // (slices * echoes) + 1 if slices else None


def clock_s(header: Dataset) -> float | None:
    """Return when a slice was taken, for files without a protocol."""
    if (trigger_ms := dicom.number(header, "TriggerTime")) is not None:
        return trigger_ms / 1000
    return dicom.number(header, _TIMER, "DS") or None  # Zero stands for "not known".


def _number(text: str | None) -> float:
    return float(text) if text and re.fullmatch(r"\d{1,6}(\.\d*)?", text) else 0.0


def _protocol(header: Dataset) -> dict[str, str]:
    """The block is a length, and then lines such as ``SLICEORDER "1"``, gzipped."""
    try:
        (block,) = dicom.values(header, _PROTOCOL)
        stream = zlib.decompressobj(zlib.MAX_WBITS | 16)
        text = stream.decompress(block[block.index(b"\x1f\x8b") :], _LARGEST_PROTOCOL)
    except (TypeError, ValueError, zlib.error):
        return {}
    return dict(re.findall(r'^(\w+) "(.*)"', text.decode("latin-1"), re.M)) if stream.eof else {}


def _release(header: Dataset) -> tuple[int, ...] | None:
    found = _RELEASE.search(dicom.text(header, "SoftwareVersions"))
    return tuple(int(part or 0) for part in found.groups()) if found else None


def _slice_times_s(
    slices: int, bands: int, interleaved: bool, busy_s: float, release: tuple[int, ...] | None
) -> list[float] | None:
    shots = math.ceil(slices / bands)
    even_bands = bands > 1 and shots % 2 == 0
    if bands > 1 and (release is None or release < (26,)):
        return None
    # An even number of shots would excite neighbouring slices in a row. Older software adds a
    # shot to avoid that; from 27.0 R03 on, the last two of the second pass change places.
    if even_bands and release is not None and release < (27, 0, 3):
        shots, even_bands = shots + 1, False
    order = [*range(0, shots, 2), *range(1, shots, 2)] if interleaved else [*range(shots)]
    if even_bands and interleaved and shots > 2:
        order[-2:] = order[-1], order[-2]
    return np.resize(np.argsort(order) * busy_s / shots, slices).tolist()
