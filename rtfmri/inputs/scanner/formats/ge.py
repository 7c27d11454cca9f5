"""GE's private DICOM fields: the number of slices, the TR and the slice times.

Slice times follow from the protocol, as the tags for them are unreliable. The rules are those that
GE gave for dcm2niix (github.com/neurolabusc/dcm_qa_ge).
"""

import math
import re
import zlib

import numpy as np
from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.volume_file import Acquisition, SeriesInfo

_SEQUENCE_TAG = 0x0019109C
_ECHO_COUNT_TAG = 0x0019107E
_SLICE_COUNT_TAG = 0x0021104F
_RTIA_TIMER_TAG = 0x0021105E
_PROTOCOL_TAG = 0x0025101B
_GROUP_DELAY_TAG = 0x0043107C
_MULTIBAND_TAG = 0x004310B6
_MAX_PROTOCOL_BYTES = 2**20
_RELEASE = re.compile(r"[A-Z]{2}(\d+)\.(\d+)_(?:R(\d+))?")


def acquisition(header: Dataset, info: SeriesInfo) -> Acquisition:
    """Return what the slices of a series have in common."""
    protocol = _protocol(header)
    options = protocol.get("IOPT", "")
    sequence = dicom.text(header, _SEQUENCE_TAG, "LO")
    real_time = "FMRI" in options or sequence.startswith("epiRT")
    multiphase = not real_time and ("MPh" in options or sequence == "epi")
    variable_delay = "MPhVar" in options

    # RepetitionTime is the time spent on a volume's slices, without the delay that follows them.
    acquiring_s = dicom.tr_s(header)
    delay_s = dicom.number(header, _GROUP_DELAY_TAG, "FL") or 0.0
    if multiphase and not delay_s and not variable_delay and protocol.get("DELACQ") != "Minimum":
        delay_s = _number(protocol.get("DELACQNOAV"))

    slice_count = None
    if dicom.text(header, "MRAcquisitionType") != "3D":
        slice_count = dicom.integer(header, _SLICE_COUNT_TAG, "SS")

    times_s = None
    rules_apply = bool(protocol) and (real_time or multiphase) and not variable_delay
    if rules_apply and acquiring_s and slice_count and slice_count > 0:
        factor_by_tag = dicom.integer(header, _MULTIBAND_TAG, "LO") or 1
        factor = int(max(factor_by_tag, _number(protocol.get("MBACCEL"))))
        interleaved = multiphase or protocol.get("SLICEORDER") != "0"
        times_s = _slice_times_s(slice_count, factor, interleaved, acquiring_s, _release(header))
    return Acquisition(info, slice_count, dicom.tr_s(header, max(delay_s, 0)), times_s)


def volume_number(header: Dataset, instance: int, slice_count: int | None) -> int | None:
    """Return a slice's volume, counted from 1. Instances count slices and echoes, and then time."""
    if not slice_count:
        return None
    echo_count = dicom.integer(header, _ECHO_COUNT_TAG, "SS") or 1
    return (instance - 1) // (slice_count * echo_count) + 1


def clock_s(header: Dataset) -> float | None:
    """Return when a slice was taken, for files without a protocol."""
    if (trigger_ms := dicom.number(header, "TriggerTime")) is not None:
        return trigger_ms / 1000
    return dicom.number(header, _RTIA_TIMER_TAG, "DS") or None  # Zero stands for "not known".


def _number(text: str | None) -> float:
    """Return a setting of the protocol, or 0 if it is missing or is no number."""
    if text and re.fullmatch(r"\d{1,6}(\.\d*)?", text):
        return float(text)
    return 0.0


def _protocol(header: Dataset) -> dict[str, str]:
    """Return the settings in the protocol block; none if it is missing or damaged.

    The block is a length, and then lines such as ``SLICEORDER "1"``, gzipped.
    """
    try:
        (block,) = dicom.values(header, _PROTOCOL_TAG)
        stream = zlib.decompressobj(zlib.MAX_WBITS | 16)
        text = stream.decompress(block[block.index(b"\x1f\x8b") :], _MAX_PROTOCOL_BYTES)
    except (TypeError, ValueError, zlib.error):
        return {}
    if not stream.eof:
        return {}
    return dict(re.findall(r'^(\w+) "(.*)"', text.decode("latin-1"), re.M))


def _release(header: Dataset) -> tuple[int, ...] | None:
    """Return the software's release, such as (27, 0, 3) for RX27.0_R03."""
    found = _RELEASE.search(dicom.text(header, "SoftwareVersions"))
    if found is None:
        return None
    return tuple(int(part or 0) for part in found.groups())


def _slice_times_s(
    slice_count: int,
    multiband_factor: int,
    interleaved: bool,
    acquiring_s: float,
    release: tuple[int, ...] | None,
) -> list[float] | None:
    """Return each slice's time, or None for multiband on software whose rules are not known."""
    shots = math.ceil(slice_count / multiband_factor)
    swap_last_two = False
    if multiband_factor > 1:
        if release is None or release < (26,):
            return None
        # An even number of shots would excite neighbouring slices in a row. Older software adds a
        # shot to avoid that; from 27.0 R03 on, the last two of the second pass change places.
        if shots % 2 == 0:
            if release < (27, 0, 3):
                shots += 1
            else:
                swap_last_two = interleaved and shots > 2
    order = list(range(shots))
    if interleaved:
        order = order[::2] + order[1::2]
    if swap_last_two:
        order[-2], order[-1] = order[-1], order[-2]
    shot_times_s = np.argsort(order) * acquiring_s / shots
    return np.resize(shot_times_s, slice_count).tolist()  # Each band repeats these times.
