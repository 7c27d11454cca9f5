"""DICOM as a file format: recognising it, and choosing the reader for its layout of slices."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.formats.base import FileFormat
from rtfmri.inputs.scanner.formats.classic import CLASSIC, ClassicReader
from rtfmri.inputs.scanner.formats.counters import VolumeCounter
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.formats.enhanced import EnhancedReader
from rtfmri.inputs.scanner.formats.ge_numbering import GeNumbering
from rtfmri.inputs.scanner.formats.jpeg import JpegDecoder
from rtfmri.inputs.scanner.formats.mosaic import SIEMENS_MOSAIC, UIH_GRID, MosaicReader
from rtfmri.inputs.scanner.formats.origin import OriginReader
from rtfmri.inputs.scanner.formats.series_info import SeriesInfoReader
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import ImageGroup

_PATIENT_DETAILS = ("PatientName", "PatientID", "PatientBirthDate", "OtherPatientIDs")
_FIRST_GROUPS = (b"\x02\0", b"\x08\0")
_FIRST_ELEMENTS = (b"\0\0", b"\x05\0", b"\x08\0")


class DicomFormat(FileFormat):
    """Reads DICOM files of any vendor: enhanced, mosaic, or one for each slice."""

    names = ("DICOM",)
    needs_whole_file = True

    def __init__(self, namer: FileNamer) -> None:
        super().__init__(namer)
        self._origins = OriginReader()
        self._decoder = JpegDecoder()
        self._series_info = SeriesInfoReader()
        self._counter = VolumeCounter()
        self._ge_numbering = GeNumbering()
        self._mosaic = MosaicReader(self._counter)
        self._classic = ClassicReader(self._ge_numbering)
        self._enhanced = EnhancedReader(self._series_info, self._counter)

    @property
    def revisions(self) -> int:
        return self._counter.revisions + self._ge_numbering.revisions

    def recognises(self, path: Path, start: bytes) -> bool:
        if start[128:132] == b"DICM":
            return True
        # Some consoles leave out the preamble, and begin with one of the first few tags.
        return start[:2] in _FIRST_GROUPS and start[2:4] in _FIRST_ELEMENTS

    def scan(self, path: Path, content: bytes) -> list[ImageGroup]:
        file = DicomFile(content, self._decoder)
        for keyword in _PATIENT_DETAILS:
            self.namer.learn(dicom.text(file.header, keyword))
        file.require_pixels()
        origin = self._origins.read(file.header)
        return [replace(group, origin=origin) for group in self._groups(file)]

    def _groups(self, file: DicomFile) -> list[ImageGroup]:
        if file.is_enhanced:
            return self._enhanced.scan(file)
        if "MOSAIC" in file.image_type or "VFRAME" in file.image_type:
            format_name = SIEMENS_MOSAIC if "MOSAIC" in file.image_type else UIH_GRID
            info = self._series_info.read(file, format_name)
            return [ImageGroup(info, partial(self._mosaic.read, file, info))]
        echo = self._ge_numbering.hidden_echo(file.header) if file.vendor == "GE" else None
        info = self._series_info.read(file, CLASSIC, echo=echo)
        return [ImageGroup(info, partial(self._classic.read, file, info))]
