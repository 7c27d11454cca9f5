"""What the DICOM writers share."""

import io
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

from rtfmri.core.image import Floats, Series
from simulator.formats.base import Variant, check_slab

_RAS_TO_LPS = np.diag([-1.0, -1, 1, 1])


def decimals(values: Iterable[float]) -> list[str]:
    """Return numbers as DICOM decimal strings, which hold at most 16 characters."""
    return [format_number_as_ds(round(float(value), 9)) for value in values]


def new_header(number: int, description: str, sop_class: uid.UID) -> Dataset:
    """Return the header of a new series."""
    header = Dataset()
    now = datetime.now()
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    header.SOPClassUID = header.file_meta.MediaStorageSOPClassUID = sop_class
    header.ManufacturerModelName = "rtfmri simulator"
    header.PatientName, header.PatientID = "Virtual", "virtual"
    header.StudyDate = header.SeriesDate = f"{now:%Y%m%d}"
    header.StudyTime = header.SeriesTime = f"{now:%H%M%S}"
    header.StudyInstanceUID, header.SeriesInstanceUID = uid.generate_uid(), uid.generate_uid()
    header.SeriesNumber = number
    header.SeriesDescription = header.ProtocolName = description
    return header


def file_content(header: Dataset) -> bytes:
    """Encode a header as a new instance."""
    header.SOPInstanceUID = header.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
    header.save_as(content := io.BytesIO(), enforce_file_format=True)
    return content.getvalue()


class DicomWriter:
    """The base of the DICOM writers, which holds the header and the geometry of one series.

    `right`, `up` and `across` are the steps in LPS millimetres from one column, row and slice of
    the volume to the next. Rows are written from the top, as scanners do.
    """

    sop_class = uid.MRImageStorage

    def __init__(self, series: Series, number: int, variant: Variant) -> None:
        check_slab(series)
        self.series = series
        self.number = number
        self.tr_s = series.tr_s or 0.0
        self._began = datetime.now()
        self.columns, self.rows, self.slices = series.grid.shape
        self.right, self.up, self.across, self._origin = (_RAS_TO_LPS @ series.grid.affine)[:3].T
        header = self.header = new_header(number, variant.description, self.sop_class)
        header.ImageType = variant.image_type("ND")
        header.Modality, header.PatientPosition = "MR", "HFS"
        header.FrameOfReferenceUID = uid.generate_uid()
        header.MRAcquisitionType, header.MagneticFieldStrength = "2D", 3
        header.Rows, header.Columns = self.rows, self.columns
        header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
        header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15
        header.PixelRepresentation = 0

    def corner(self, number: int) -> Floats:
        """Return where the first pixel of a slice lies."""
        return self._origin + self.up * (self.rows - 1) + self.across * number

    def taken(self, index: int, number: int | None = None) -> datetime:
        """Return when a volume, or a slice of it, was taken."""
        times_s = self.series.slice_times_s
        offset_s = times_s[number] if times_s and number is not None else 0.0
        return self._began + timedelta(seconds=index * self.tr_s + offset_s)

    def add_plane(self, orientation: Dataset, measures: Dataset) -> None:
        """Write the slices' orientation into one header, and the voxel size into another."""
        column_mm, row_mm, slice_mm = self.series.grid.voxel_mm
        orientation.ImageOrientationPatient = decimals(
            [*self.right / column_mm, *-self.up / row_mm]
        )
        measures.PixelSpacing = decimals([row_mm, column_mm])
        measures.SliceThickness = measures.SpacingBetweenSlices = decimals([slice_mm])[0]

    def add_classic_fields(self, variant: Variant) -> None:
        """Add what enhanced files keep in nested headers."""
        header = self.header
        self.add_plane(header, header)
        header.ScanningSequence, header.SequenceVariant = "EP" if variant.epi else "GR", "SK"
        header.RepetitionTime, header.EchoTime = decimals([1000 * self.tr_s, 30 * variant.echo])
        header.EchoNumbers, header.FlipAngle = variant.echo, 70
        header.InPlanePhaseEncodingDirection = "COL"
