"""Siemens VB to VE: a mosaic for each volume, with its private "CSA" header."""

import math
import struct
from collections.abc import Sequence

import numpy as np

from rtfmri.core.image import Series, Volume
from simulator.formats.base import PLAIN, Files, Variant, cut, to_integers
from simulator.formats.dicom import DicomWriter, decimals, file_content

_SYNGO_TYPES = {"DS": 3, "FD": 4, "IS": 6, "US": 10, "UN": 0}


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


def siemens_name(series: int, index: int) -> str:
    """Return the name that Siemens' real-time export gives a volume's file."""
    return f"001_{series:06d}_{index + 1:06d}.dcm"


class MosaicWriter(DicomWriter):
    """Writes each volume as one picture, with its slices as tiles."""

    def __init__(self, series: Series, number: int, variant: Variant = PLAIN) -> None:
        super().__init__(series, number, variant)
        self.add_classic_fields(variant)
        self._side = math.ceil(math.sqrt(self.slices))
        header = self.header
        header.ImageType = [*header.ImageType, "MOSAIC"]
        header.Manufacturer, header.SoftwareVersions = "SIEMENS", "syngo MR E11"
        header.SequenceName = "epfid2d1" if variant.epi else "fl2d1"
        header.Rows, header.Columns = self._side * self.rows, self._side * self.columns
        # The position is that of the whole picture's corner, were it centred on the first slice.
        margin = self.up * (header.Rows - self.rows) - self.right * (header.Columns - self.columns)
        header.ImagePositionPatient = decimals(self.corner(0) + margin / 2)
        self._add_csa()

    def files(self, volume: Volume, slices: int | None = None) -> Files:
        name, content = self.encode(volume)
        return {name: cut(content, volume, slices)}

    def encode(self, volume: Volume) -> tuple[str, bytes]:
        """Return a file's name and content."""
        header = self.header
        taken = self.taken(volume.index)
        header.AcquisitionNumber = header.InstanceNumber = volume.index + 1
        header.AcquisitionDate, header.AcquisitionTime = f"{taken:%Y%m%d}", f"{taken:%H%M%S.%f}"
        stored, *scale = to_integers(volume.data)
        header.RescaleSlope, header.RescaleIntercept = decimals(scale)
        tiles = np.zeros((self._side**2, self.rows, self.columns), stored.dtype)
        tiles[: self.slices] = stored.T[:, ::-1]
        picture = tiles.reshape(self._side, self._side, self.rows, self.columns)
        header.PixelData = picture.transpose(0, 2, 1, 3).tobytes()
        return siemens_name(self.number, volume.index), file_content(header)

    def _add_csa(self) -> None:
        normal = self.across / np.linalg.norm(self.across)
        fields: list[tuple[str, str, Sequence[object]]] = [
            ("NumberOfImagesInMosaic", "US", [self.slices]),
            ("AcquisitionMatrixText", "UN", [f"{self.rows}*{self.columns}"]),
            ("SliceNormalVector", "FD", [f"{value:.8f}" for value in normal]),
        ]
        if self.series.slice_times_s:
            times_ms = [f"{1000 * time_s:.4f}" for time_s in self.series.slice_times_s]
            fields.append(("MosaicRefAcqTimes", "FD", times_ms))
        block = self.header.private_block(0x0029, "SIEMENS CSA HEADER", create=True)
        block.add_new(0x08, "CS", "IMAGE NUM 4")
        block.add_new(0x10, "OB", _csa(fields))
