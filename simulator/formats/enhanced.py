"""Siemens XA: an enhanced DICOM file for each volume."""

from pydicom import Dataset, uid

from rtfmri.core.image import Series, Volume
from simulator.formats.base import PLAIN, Files, Variant, to_integers
from simulator.formats.dicom import DicomWriter, decimals, file_content
from simulator.formats.mosaic import siemens_name

_SERIES, _IMAGE = 0x10, 0x11
_CREATORS = {_SERIES: "SIEMENS MR SDS 01", _IMAGE: "SIEMENS MR SDI 02"}


def _item(**fields: object) -> Dataset:
    item = Dataset()
    for keyword, value in fields.items():
        setattr(item, keyword, value)
    return item


def _nest(group: Dataset, block: int, element: int, representation: str, value: object) -> None:
    """Siemens keeps its own fields in a private sequence of a functional group."""
    inner = Dataset()
    _add_private(inner, block, element, representation, value)
    _add_private(group, block, 0xFE, "SQ", [inner])


def _add_private(
    header: Dataset, block: int, element: int, representation: str, value: object
) -> None:
    header.add_new((0x0021, block), "LO", _CREATORS[block])
    header.add_new((0x0021, block << 8 | element), representation, value)


class EnhancedWriter(DicomWriter):
    """Writes each volume as one multi-frame file, with a frame for each slice."""

    sop_class = uid.EnhancedMRImageStorage

    def __init__(self, series: Series, number: int, variant: Variant = PLAIN) -> None:
        super().__init__(series, number, variant)
        header = self.header
        header.Manufacturer, header.SoftwareVersions = "Siemens Healthineers", "syngo MR XA30"
        header.EchoPlanarPulseSequence = "YES" if variant.epi else "NO"
        header.ComplexImageComponent = "PHASE" if variant.phase else "MAGNITUDE"
        timing = _item(RepetitionTime=decimals([1000 * self.tr_s])[0], FlipAngle=70)
        shared = _item(MRTimingAndRelatedParametersSequence=[timing])
        protocol = (
            f"### ASCCONV BEGIN ###\nsSliceArray.lSize = {self.slices}\n### ASCCONV END ###\n"
        )
        _nest(shared, _SERIES, 0x19, "OB", protocol.encode())
        header.SharedFunctionalGroupsSequence = [shared]

        self._scale, orientation, measures = Dataset(), Dataset(), Dataset()
        self.add_plane(orientation, measures)
        kind = _item(FrameType=header.ImageType, ComplexImageComponent=header.ComplexImageComponent)
        echo = _item(EchoNumbers=variant.echo, EffectiveEchoTime=30.0 * variant.echo)
        self._frames = [
            _item(
                MREchoSequence=[echo],
                MRImageFrameTypeSequence=[kind],
                FrameContentSequence=[_item(StackID="1", InStackPositionNumber=number + 1)],
                PlanePositionSequence=[_item(ImagePositionPatient=decimals(self.corner(number)))],
                PlaneOrientationSequence=[orientation],
                PixelMeasuresSequence=[measures],
                PixelValueTransformationSequence=[self._scale],
            )
            for number in range(self.slices)
        ]

    def files(self, volume: Volume, slices: int | None = None) -> Files:
        header = self.header
        frames = self._frames[:slices]
        header.AcquisitionNumber = header.InstanceNumber = volume.index + 1
        header.AcquisitionDateTime = f"{self.taken(volume.index):%Y%m%d%H%M%S.%f}"
        for number, frame in enumerate(frames):
            content = frame.FrameContentSequence[0]
            content.FrameAcquisitionDateTime = f"{self.taken(volume.index, number):%Y%m%d%H%M%S.%f}"
            content.TemporalPositionIndex = volume.index + 1
            since_start = self.taken(volume.index, number) - self.taken(0)
            _nest(frame, _IMAGE, 0x04, "DS", decimals([since_start.total_seconds()])[0])
        stored, *scale = to_integers(volume.data)
        self._scale.RescaleSlope, self._scale.RescaleIntercept = decimals(scale)
        header.NumberOfFrames, header.PerFrameFunctionalGroupsSequence = len(frames), frames
        header.PixelData = stored.T[:slices, ::-1].tobytes()
        return {siemens_name(self.number, volume.index): file_content(header)}
