"""Philips' private DICOM fields."""

from pydicom import Dataset

from rtfmri.inputs.scanner.formats.dicom import integer, text

_SLICES, _TECHNIQUE = 0x20011018, 0x20011020


def slices(header: Dataset) -> int | None:
    """Return the number of slices in a volume."""
    return integer(header, _SLICES, "SL")


def technique(header: Dataset) -> str:
    """Return the name of the pulse sequence, such as FEEPI."""
    return text(header, _TECHNIQUE, "LO")
