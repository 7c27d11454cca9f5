"""DICOM with a file per slice: GE, Philips, Canon, Siemens XA in interoperability mode, others."""

from rtfmri.core.limits import MAX_SIDE
from rtfmri.inputs.scanner.formats import dicom, ge, geometry, philips, siemens
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    Scheme,
    SeriesInfo,
    Slice,
    check_shape,
    checked_index,
    remember,
)

CLASSIC = "DICOM slices"


class ClassicReader:
    """Parses the private headers of a series only once."""

    def __init__(self) -> None:
        self._schemes: dict[str, Scheme] = {}

    def read(self, file: DicomFile, label: SeriesInfo) -> Slice:
        header = file.header
        stored = file.pixels()
        if len(stored) > 1:
            raise ImageFileError("it has several frames, and no header for each")
        check_shape(stored.shape[::-1])
        scheme = self._schemes.get(label.key)
        scheme = scheme or remember(self._schemes, label.key, _scheme(file, label))
        instance = dicom.integer(header, "InstanceNumber")
        if instance is None:
            raise ImageFileError("its header gives no image number")
        clock_s = dicom.clock_s(dicom.text(header, "AcquisitionTime"))
        number = None
        if file.vendor == "GE":
            number, clock_s = ge.volume_number(header, instance, scheme.slices), ge.clock_s(header)
        elif file.vendor == "SIEMENS":
            number = dicom.integer(header, "AcquisitionNumber")
        elif file.vendor == "PHILIPS":  # Its clock times are those of whole volumes.
            number, clock_s = dicom.integer(header, "TemporalPositionIdentifier"), None
        image = dicom.upright(stored, [dicom.rescaling(header)])
        return Slice(
            scheme,
            geometry.plane_of((header.Columns, header.Rows), header, header),
            geometry.position_of(header),
            instance,
            None if number is None else checked_index(number),
            clock_s,
            lambda: image,
            file.zero_tail(image.size),
        )


def _scheme(file: DicomFile, label: SeriesInfo) -> Scheme:
    header = file.header
    if file.vendor == "GE":
        scheme = ge.scheme(header, label)
    elif file.vendor == "SIEMENS":
        scheme = Scheme(label, siemens.Protocol(file.content).slices, dicom.tr_s(header))
    else:
        scheme = Scheme(label, philips.slices(header), dicom.tr_s(header))
    if scheme.slices and not 0 < scheme.slices <= MAX_SIDE:
        raise ImageFileError(f"its {scheme.slices} slices are beyond the limit of {MAX_SIDE}")
    return scheme
