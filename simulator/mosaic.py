"""Writing volumes as a Siemens scanner does: mosaic DICOM with its private "CSA" header."""

import io
import math
import struct
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

from rtfmri.errors import UserError
from rtfmri.volume import Floats, Image, Series, Volume

_RAS_TO_LPS = np.diag([-1.0, -1, 1, 1])
_SYNGO_TYPES = {"DS": 3, "FD": 4, "IS": 6, "US": 10, "UN": 0}
_LARGEST = 65535


def _csa(fields: Sequence[tuple[str, str, Sequence[object]]]) -> bytes:
    """Encode (name, value representation, values) in the "SV10" layout."""
    parts = [b"SV10\x04\x03\x02\x01", struct.pack("<2I", len(fields), 77)]
    for name, kind, values in fields:
        count = len(values)
        tag = (name.encode(), count, kind.encode(), _SYNGO_TYPES[kind], count, 77)
        parts.append(struct.pack("<64si4s3i", *tag))
        for value in values:
            text = f"{value}\0".encode()
            parts += [struct.pack("<4i", len(text), len(text), 77, len(text)), text]
            parts.append(bytes(-len(text) % 4))
    return b"".join(parts)


def _decimals(values: Sequence[float] | Floats) -> list[str]:
    return [format_number_as_ds(round(float(value), 9)) for value in values]


class MosaicWriter:
    """Encodes the volumes of one series. The third axis must be the slice axis."""

    def __init__(self, series: Series, number: int) -> None:
        grid = series.grid
        directions = grid.affine[:3, :3] / grid.voxel_mm
        if not np.allclose(directions.T @ directions, np.eye(3), atol=1e-3):
            raise UserError("A mosaic cannot hold a sheared grid. Use --format nifti.")
        if series.slice_axis != 2 or grid.shape[2] < 2:
            raise UserError("A mosaic needs slices along the third axis. Use --format nifti.")
        self._number = number
        self._tr_s = series.tr_s or 0.0
        self._side = math.ceil(math.sqrt(grid.shape[2]))
        self._began = datetime.now()
        self._header = Dataset()
        self._identify()
        self._place(series)

    def encode(self, volume: Volume) -> tuple[str, bytes]:
        """Return a file's name and content."""
        header, count = self._header, volume.index + 1
        header.AcquisitionNumber = header.InstanceNumber = count
        taken = self._began + timedelta(seconds=volume.index * self._tr_s)
        header.AcquisitionDate, header.AcquisitionTime = f"{taken:%Y%m%d}", f"{taken:%H%M%S.%f}"
        header.SOPInstanceUID = header.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
        header.PixelData = self._tile(self._to_integers(volume.data)).tobytes()
        content = io.BytesIO()
        header.save_as(content, enforce_file_format=True)
        return f"001_{self._number:06d}_{count:06d}.dcm", content.getvalue()

    def _to_integers(self, image: Image) -> np.ndarray:
        """Whole numbers that fit are kept exactly; anything else is scaled into 16 bits."""
        image = np.nan_to_num(image, nan=0, posinf=0, neginf=0)
        low, high = min(math.floor(image.min()), 0), float(image.max())
        exact = high - low <= _LARGEST and np.array_equal(image, image.round())
        slope = 1.0 if exact else float(f"{1.0001 * (high - low) / _LARGEST:.6g}")
        self._header.RescaleSlope, self._header.RescaleIntercept = _decimals([slope, low])
        return ((image - low) / slope).round().astype("<u2")

    def _tile(self, image: np.ndarray) -> np.ndarray:
        columns, rows, slices = image.shape
        tiles = np.zeros((self._side**2, rows, columns), image.dtype)
        tiles[:slices] = image.T[:, ::-1]
        return tiles.reshape(self._side, self._side, rows, columns).transpose(0, 2, 1, 3)

    def _identify(self) -> None:
        header = self._header
        header.file_meta = FileMetaDataset()
        header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        header.SOPClassUID = header.file_meta.MediaStorageSOPClassUID = uid.MRImageStorage
        header.ImageType = ["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"]
        header.Modality, header.Manufacturer = "MR", "SIEMENS"
        header.ManufacturerModelName = "rtfmri simulator"
        header.SoftwareVersions = "syngo MR E11"
        header.PatientName, header.PatientID, header.PatientPosition = "Virtual", "virtual", "HFS"
        header.StudyDate = header.SeriesDate = f"{self._began:%Y%m%d}"
        header.StudyTime = header.SeriesTime = f"{self._began:%H%M%S}"
        header.StudyInstanceUID, header.SeriesInstanceUID = uid.generate_uid(), uid.generate_uid()
        header.FrameOfReferenceUID = uid.generate_uid()
        header.SeriesNumber = self._number
        header.SeriesDescription = header.ProtocolName = "simulated_bold"
        header.ScanningSequence, header.SequenceVariant, header.MRAcquisitionType = "EP", "SK", "2D"
        header.SequenceName = "epfid2d1"
        header.RepetitionTime, header.EchoTime = _decimals([1000 * self._tr_s, 30])
        header.EchoNumbers, header.MagneticFieldStrength, header.FlipAngle = 1, 3, 70
        header.InPlanePhaseEncodingDirection = "COL"
        header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
        header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15
        header.PixelRepresentation = 0

    def _place(self, series: Series) -> None:
        header, grid = self._header, series.grid
        columns, rows, slices = grid.shape
        right, up, across, origin = (_RAS_TO_LPS @ grid.affine)[:3].T
        header.Rows, header.Columns = self._side * rows, self._side * columns
        column_mm, row_mm, slice_mm = grid.voxel_mm
        header.PixelSpacing = _decimals([row_mm, column_mm])
        header.SliceThickness = header.SpacingBetweenSlices = _decimals([slice_mm])[0]
        header.ImageOrientationPatient = _decimals([*right / column_mm, *-up / row_mm])
        # The position is that of the whole picture's corner, were it centred on the first slice.
        corner = origin + up * (rows - 1)
        corner += (up * (header.Rows - rows) - right * (header.Columns - columns)) / 2
        header.ImagePositionPatient = _decimals(corner)

        fields: list[tuple[str, str, Sequence[object]]] = [
            ("NumberOfImagesInMosaic", "US", [slices]),
            ("AcquisitionMatrixText", "UN", [f"{rows}*{columns}"]),
            ("SliceNormalVector", "FD", [f"{value:.8f}" for value in across / slice_mm]),
        ]
        if series.slice_times_s:
            times_ms = [f"{1000 * time_s:.4f}" for time_s in series.slice_times_s]
            fields.append(("MosaicRefAcqTimes", "FD", times_ms))
        block = header.private_block(0x0029, "SIEMENS CSA HEADER", create=True)
        block.add_new(0x08, "CS", "IMAGE NUM 4")
        block.add_new(0x10, "OB", _csa(fields))
