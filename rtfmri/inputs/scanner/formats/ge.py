"""GE's private DICOM fields: the number of slices, the TR, the slice times and the polarity.

Slice times follow from the protocol, as the tags for them are unreliable. The rules are those that
GE gave for dcm2niix (github.com/neurolabusc/dcm_qa_ge).
"""

import math
import re
import zlib

import numpy as np
from pydicom import Dataset

from rtfmri.core.limits import MAX_SIDE
from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.formats.base import plausible_tr
from rtfmri.inputs.scanner.volume_file import Acquisition, SeriesInfo

_SEQUENCE_TAG = 0x0019109C
_DURATION_TAG = 0x0019105A
_POLARITY_TAG = 0x001910B3
_SLICE_COUNT_TAG = 0x0021104F
_RTIA_TIMER_TAG = 0x0021105E
_PROTOCOL_TAG = 0x0025101B
_PART_TAG = 0x0043102F
_GROUP_DELAY_TAG = 0x0043107C
_MULTIBAND_TAG = 0x004310B6
_MAX_PROTOCOL_BYTES = 2**20
# The modes of the sequence epi_pepolar, other than 0 for forward.
_REVERSED = 1
_REVERSED_FIRST = 2
_FORWARD_FIRST = 3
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

    tr_s = dicom.tr_s(header, max(delay_s, 0))
    stated_tr_s = None
    if (
        variable_delay
        and acquiring_s
        and (mean_s := _tr_with_variable_delays_s(header, acquiring_s))
    ):
        tr_s, stated_tr_s = mean_s, tr_s

    slices = slice_count(header)
    factor_by_tag = dicom.integer(header, _MULTIBAND_TAG, "LO") or 1
    factor = int(max(factor_by_tag, _number(protocol.get("MBACCEL"))))
    times_s = None
    rules_apply = bool(protocol) and (real_time or multiphase) and not variable_delay
    if rules_apply and acquiring_s and slices and 0 < slices <= MAX_SIDE:
        interleaved = protocol.get("SLICEORDER") != "0"
        times_s = _slice_times_s(slices, factor, interleaved, acquiring_s, _release(header))
    return Acquisition(
        info,
        slices,
        tr_s,
        times_s,
        # Sites make multiphase scans sequential, which only TriggerTime is sure to show. With
        # HyperBand, that field holds the times of a single-band scan.
        prefers_clocks=multiphase and factor <= 1,
        tr_in_doubt=variable_delay,
        stated_tr_s=stated_tr_s,
        warnings=_polarity_warnings(header),
    )


def slice_count(header: Dataset) -> int | None:
    """Return the number of slices in a volume, which a 3D scan may not state truly."""
    if dicom.text(header, "MRAcquisitionType") == "3D":
        return None
    return dicom.integer(header, _SLICE_COUNT_TAG, "SS")


def part_code(header: Dataset) -> int:
    """Return 0 for magnitude, 1 for phase, 2 for the real part and 3 for the imaginary."""
    code = dicom.integer(header, _PART_TAG, "SS")
    return code if code in (1, 2, 3) else 0


def alternates_polarity(header: Dataset) -> bool:
    """Tell whether every other volume is phase-encoded the other way, as for a field map."""
    return _polarity(header) in (_REVERSED_FIRST, _FORWARD_FIRST)


def rows_are_reversed(header: Dataset, volume_number: int | None) -> bool:
    """Tell whether an image is stored upside down, although its orientation does not say so.

    The sequence epi_pepolar does that to the volumes whose phase encoding it reverses.
    """
    polarity = _polarity(header)
    if volume_number and polarity in (_REVERSED_FIRST, _FORWARD_FIRST):
        return (volume_number % 2 == 1) == (polarity == _REVERSED_FIRST)
    return polarity == _REVERSED


def _polarity(header: Dataset) -> int | None:
    if "epi_pepolar" not in dicom.text(header, _SEQUENCE_TAG, "LO"):
        return None
    return dicom.integer(header, _POLARITY_TAG, "DS")


def _polarity_warnings(header: Dataset) -> tuple[str, ...]:
    if alternates_polarity(header):
        return (
            "The phase encoding is reversed in every other volume, so their distortions differ.",
        )
    if (
        _polarity(header) == _REVERSED
        and dicom.text(header, "InPlanePhaseEncodingDirection") == "ROW"
    ):
        return (
            "GE's epi_pepolar stores this run mirrored. It is turned back as for phase encoding "
            "along columns, but is encoded along rows: check the orientation in the report.",
        )
    return ()


def _tr_with_variable_delays_s(header: Dataset, acquiring_s: float) -> float | None:
    """Return the mean TR by the scan's duration, which has no delay after the last volume."""
    volumes = dicom.integer(header, "NumberOfTemporalPositions") or 0
    duration_s = (dicom.number(header, _DURATION_TAG, "FL") or 0) / 1e6
    if volumes < 2 or duration_s < volumes * acquiring_s:
        return None
    return plausible_tr(round((duration_s - acquiring_s) / (volumes - 1), 3))


def clock_s(header: Dataset) -> float | None:
    """Return when a slice was taken, if its header says."""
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
