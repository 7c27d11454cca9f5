"""Philips' private DICOM fields."""

from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom

_SLICE_COUNT_TAG = 0x20011018
_TECHNIQUE_TAG = 0x20011020


def slice_count(header: Dataset) -> int | None:
    """Return the number of slices in a volume."""
    return dicom.integer(header, _SLICE_COUNT_TAG, "SL")


def technique(header: Dataset) -> str:
    """Return the name of the pulse sequence, such as FEEPI."""
    return dicom.text(header, _TECHNIQUE_TAG, "LO")
