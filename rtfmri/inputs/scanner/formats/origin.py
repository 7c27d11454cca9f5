"""Which exam a DICOM file is from, and which image it is."""

import time

from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.volume_file import ImageOrigin, digest, remember


class OriginReader:
    """Reads the `ImageOrigin` of DICOM files. What a series has in common is read only once."""

    def __init__(self) -> None:
        self._series: dict[str, tuple[str, float | None]] = {}

    def read(self, header: Dataset) -> ImageOrigin:
        """Return a file's origin."""
        series = dicom.text(header, "SeriesInstanceUID")
        known = self._series.get(series) or remember(self._series, series, _exam_and_start(header))
        # SOPInstanceUID would not do: an export may give a corrected file a new one.
        instance = dicom.text(header, "InstanceNumber"), dicom.text(header, "AcquisitionTime")
        return ImageOrigin(*known, instance)


def _exam_and_start(header: Dataset) -> tuple[str, float | None]:
    exam = digest(dicom.text(header, "StudyInstanceUID"))
    date = dicom.text(header, "SeriesDate") or dicom.text(header, "StudyDate")
    clock_s = dicom.clock_s(dicom.text(header, "SeriesTime") or dicom.text(header, "StudyTime"))
    try:
        midnight_s = time.mktime((int(date[:4]), int(date[4:6]), int(date[6:8]), 0, 0, 0, 0, 0, -1))
    except (ValueError, OverflowError):
        return exam, None
    return exam, midnight_s + (clock_s or 0)
