"""DICOM with a file per slice: GE, Philips, Canon, Siemens XA in interoperability mode, others."""

from dataclasses import replace

from rtfmri.core.limits import MAX_SIDE
from rtfmri.inputs.scanner.formats import dicom, ge, geometry, philips, siemens
from rtfmri.inputs.scanner.formats.base import check_shape, checked_index
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.formats.ge_numbering import GeNumbering
from rtfmri.inputs.scanner.volume_file import (
    Acquisition,
    ImageFileError,
    SeriesInfo,
    Slice,
    remember,
)

CLASSIC = "DICOM slices"


class ClassicReader:
    """Reads files that hold one slice each. A series' private headers are parsed only once."""

    def __init__(self, ge_numbering: GeNumbering) -> None:
        self._ge_numbering = ge_numbering
        self._acquisitions: dict[str, Acquisition] = {}

    def read(self, file: DicomFile, info: SeriesInfo) -> Slice:
        """Return a file's slice, with its volume's index if the vendor's header gives that."""
        header = file.header
        stored = file.pixels()
        if len(stored) > 1:
            raise ImageFileError("it has several frames, and no header for each")
        check_shape(stored.shape[::-1])
        acquisition = self._acquisitions.get(info.key)
        if acquisition is None:
            acquisition = _acquisition(file, info)
            if file.vendor == "GE":
                warnings = acquisition.warnings + self._ge_numbering.warnings(header, info)
                acquisition = replace(acquisition, warnings=warnings)
            remember(self._acquisitions, info.key, acquisition)
        instance = dicom.integer(header, "InstanceNumber")
        if instance is None:
            raise ImageFileError("its header gives no image number")

        volume_number = None
        clock_s = run_clock_s = dicom.clock_s(dicom.text(header, "AcquisitionTime"))
        if file.vendor == "GE":
            volume_number = self._ge_numbering.volume_number(header, instance)
            clock_s = ge.clock_s(header)
            run_clock_s = run_clock_s if clock_s is None else clock_s
            if ge.rows_are_reversed(header, volume_number):
                stored = stored[:, ::-1]
        elif file.vendor == "SIEMENS":
            volume_number = dicom.integer(header, "AcquisitionNumber")
        elif file.vendor == "PHILIPS":
            volume_number = dicom.integer(header, "TemporalPositionIdentifier")
            clock_s = None  # Its clock times are those of whole volumes.
            run_clock_s = philips.volume_clock_s(header)

        image = dicom.to_image(stored, [dicom.rescaling(header)])
        return Slice(
            acquisition=acquisition,
            plane=geometry.plane_of((header.Columns, header.Rows), header, header),
            position=geometry.position_of(header),
            instance=instance,
            index=None if volume_number is None else checked_index(volume_number),
            clock_s=clock_s,
            image=lambda: image,
            zero_tail_slices=file.zero_tail_slices(image.size),
            run_clock_s=run_clock_s,
        )


def _acquisition(file: DicomFile, info: SeriesInfo) -> Acquisition:
    header = file.header
    if file.vendor == "GE":
        acquisition = ge.acquisition(header, info)
    elif file.vendor == "SIEMENS":
        protocol = siemens.SiemensProtocol(file.content)
        acquisition = Acquisition(info, protocol.slice_count, dicom.tr_s(header))
    else:
        acquisition = Acquisition(info, philips.slice_count(header), dicom.tr_s(header))
    slice_count = acquisition.slice_count
    if slice_count and not 0 < slice_count <= MAX_SIDE:
        raise ImageFileError(f"its {slice_count} slices are beyond the limit of {MAX_SIDE}")
    # Philips states the TR of one package of slices, where a volume may take several.
    if file.vendor == "PHILIPS" or geometry.may_be_one_shot(header, acquisition.tr_s):
        return replace(acquisition, tr_in_doubt=True)
    return acquisition
