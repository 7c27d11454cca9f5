"""DICOM with a file per slice: GE, Philips, Canon, Siemens XA in interoperability mode, others."""

from rtfmri.core.limits import MAX_SIDE
from rtfmri.inputs.scanner.formats import dicom, ge, geometry, philips, siemens
from rtfmri.inputs.scanner.formats.base import check_shape, checked_index
from rtfmri.inputs.scanner.formats.dicom import DicomFile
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

    def __init__(self) -> None:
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
            acquisition = remember(self._acquisitions, info.key, _acquisition(file, info))
        instance = dicom.integer(header, "InstanceNumber")
        if instance is None:
            raise ImageFileError("its header gives no image number")

        volume_number = None
        clock_s = dicom.clock_s(dicom.text(header, "AcquisitionTime"))
        if file.vendor == "GE":
            volume_number = ge.volume_number(header, instance, acquisition.slice_count)
            clock_s = ge.clock_s(header)
        elif file.vendor == "SIEMENS":
            volume_number = dicom.integer(header, "AcquisitionNumber")
        elif file.vendor == "PHILIPS":
            volume_number = dicom.integer(header, "TemporalPositionIdentifier")
            clock_s = None  # Its clock times are those of whole volumes.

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
    return acquisition
