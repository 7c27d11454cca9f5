"""Philips' private DICOM fields."""

from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom

_SLICE_COUNT_TAG = 0x20011018
_TECHNIQUE_TAG = 0x20011020
_FRAME_TAG = 0x2005140F
_BEGIN_TIME_TAG = 0x200510A0


def slice_count(header: Dataset) -> int | None:
    """Return the number of slices in a volume."""
    return dicom.integer(header, _SLICE_COUNT_TAG, "SL")


def volume_clock_s(header: Dataset) -> float | None:
    """Return when the volume of a file or a frame began, counted from the start of its run.

    AcquisitionTime is not used: Philips' has been seen to jump by minutes within a run.
    """
    if "FrameContentSequence" in header:
        header = dicom.item(header, _FRAME_TAG)
    begin_s = dicom.number(header, _BEGIN_TIME_TAG, "FL")
    trigger_ms = dicom.number(header, "TriggerTime")
    if begin_s or trigger_ms is None:
        return begin_s
    # A trigger time that does not start at zero counts from a heartbeat, as in a gated scan.
    is_first = (dicom.integer(header, "TemporalPositionIdentifier") or 1) == 1
    return begin_s if is_first and trigger_ms else trigger_ms / 1000


def technique(header: Dataset) -> str:
    """Return the name of the pulse sequence, such as FEEPI."""
    return dicom.text(header, _TECHNIQUE_TAG, "LO")
