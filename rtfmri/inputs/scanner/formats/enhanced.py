"""Enhanced DICOM: a volume per file from Siemens XA, a whole run from Philips and others."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

from pydicom import Dataset

from rtfmri.core.image import Array3D, Floats, Series
from rtfmri.inputs.scanner.formats import dicom, geometry, grouping, philips, siemens
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.formats.series_info import Labeller, part_in
from rtfmri.inputs.scanner.volume_file import (
    Found,
    ImageFileError,
    Part,
    SeriesInfo,
    VolumeFile,
    checked_count,
    checked_index,
    remember,
)

ENHANCED = "enhanced DICOM"

_SIEMENS_FRAME, _SIEMENS_TYPE = 0x002111FE, 0x00211175
# Position, orientation, pixel spacing, intercept, slope, echo number and time, complex part.
_LAYOUT_FIELD = re.compile(
    rb"(?:\x20\x00[\x32\x37]\x00DS|\x28\x00(?:\x30\x00|\x52\x10|\x53\x10)DS"
    rb"|\x18\x00\x86\x00IS|\x18\x00\x82\x90FD|\x08\x00\x08\x92CS)(..)",
    re.DOTALL,
)


@dataclass(frozen=True, eq=False)
class _Frame:
    number: int
    own: Dataset
    shared: Dataset

    def group(self, keyword: str) -> Dataset:
        return dicom.item(self.own if keyword in self.own else self.shared, keyword)

    @cached_property
    def position(self) -> Floats:
        return geometry.position_of(self.group("PlanePositionSequence"))

    @cached_property
    def moment(self) -> int | None:
        return dicom.integer(self.group("FrameContentSequence"), "TemporalPositionIndex")

    @property
    def clock_s(self) -> float | None:
        stamp = dicom.text(self.group("FrameContentSequence"), "FrameAcquisitionDateTime")
        return dicom.clock_s(stamp, dated=True)


@dataclass(frozen=True)
class _FrameLayout:
    """For each volume, the frames of its slices and their scaling."""

    series: Series
    frames: list[list[int]]
    scales: list[list[tuple[float, float]]]
    first_moment: int | None


class EnhancedReader:
    """Parses the headers of each frame only if they differ from those of an earlier volume."""

    def __init__(self, labeller: Labeller) -> None:
        self._labeller = labeller
        self._layouts: dict[object, dict[SeriesInfo, _FrameLayout | None]] = {}
        self._slices: dict[str, int] = {}

    def scan(self, file: DicomFile) -> list[Found]:
        fingerprint = self._fingerprint(file)
        known = self._layouts.get(fingerprint) if fingerprint else None
        # Slice times are taken from the first two volumes.
        if known is None or (dicom.integer(file.header, "AcquisitionNumber") or 0) <= 2:
            sorted_frames = self._sort(file)
            known = remember(self._layouts, fingerprint, dict.fromkeys(sorted_frames))
            return [
                Found(label, partial(self._open, file, label, known, frames))
                for label, frames in sorted_frames.items()
            ]
        return [Found(label, partial(self._open, file, label, known, None)) for label in known]

    def _fingerprint(self, file: DicomFile) -> object:
        """Return what is equal in two Siemens volumes whose frames are laid out alike."""
        if file.vendor != "SIEMENS" or (groups := file.groups) is None:
            return None
        fields = [
            groups[match.start() : match.end() + int.from_bytes(match[1], "little")]
            for match in _LAYOUT_FIELD.finditer(groups)
        ]
        sizes = (dicom.integer(file.header, name) for name in ("NumberOfFrames", "Rows", "Columns"))
        return self._labeller.label(file, ENHANCED), *sizes, b"".join(fields)

    def _sort(self, file: DicomFile) -> dict[SeriesInfo, list[_Frame]]:
        shared = dicom.item(file.whole, "SharedFunctionalGroupsSequence")
        items = dicom.values(file.whole, "PerFrameFunctionalGroupsSequence")
        if len(items) != (dicom.integer(file.header, "NumberOfFrames") or 1):
            raise ImageFileError("the headers of its frames are missing or damaged")
        frames = [_Frame(number, own, shared) for number, own in enumerate(items)]
        echoes = [frame.group("MREchoSequence") for frame in frames]
        echo_times = [dicom.number(echo, "EffectiveEchoTime") or 0 for echo in echoes]
        rising = sorted(set(echo_times))
        kinds: dict[tuple[Part, int], list[_Frame]] = defaultdict(list)
        for frame, echo, echo_time in zip(frames, echoes, echo_times, strict=True):
            component = dicom.text(frame.group("MRImageFrameTypeSequence"), "ComplexImageComponent")
            number = dicom.integer(echo, "EchoNumbers")
            number = number or siemens.ice_echo(dicom.item(frame.own, _SIEMENS_FRAME))
            kinds[part_in([component]), number or rising.index(echo_time) + 1].append(frame)
        words = dicom.values(dicom.item(items[0], _SIEMENS_FRAME), _SIEMENS_TYPE, "CS")
        return {
            self._labeller.label(file, ENHANCED, *kind, words): frames
            for kind, frames in kinds.items()
        }

    def _open(
        self,
        file: DicomFile,
        label: SeriesInfo,
        known: dict[SeriesInfo, _FrameLayout | None],
        frames: list[_Frame] | None,
    ) -> VolumeFile:
        stored = file.pixels()
        layout = known[label]
        if layout is None or layout.series.provisional:
            layout = known[label] = self._lay_out(file, label, frames or self._sort(file)[label])
        number = layout.first_moment or 1
        if file.vendor == "SIEMENS" and len(layout.frames) == 1:
            # A remembered layout has an earlier file's number. Where AcquisitionNumber stays at 1,
            # the frames were parsed, and the layout's number is this file's.
            counted = dicom.integer(file.header, "AcquisitionNumber") or 1
            number = counted if counted > 1 else number

        def images() -> Iterator[Array3D]:
            for volume, scales in zip(layout.frames, layout.scales, strict=True):
                yield dicom.upright(stored[volume], scales)

        count, zero_tail = checked_count(len(layout.frames)), file.zero_tail(stored[0].size)
        return VolumeFile(layout.series, count, images, checked_index(number), zero_tail)

    def _lay_out(self, file: DicomFile, label: SeriesInfo, frames: list[_Frame]) -> _FrameLayout:
        volumes = _volumes(frames)
        protocol = siemens.Protocol(file.content)
        planned = protocol.slices or philips.slices(file.header)
        slices = max(planned or self._slices.get(label.key, 0), *map(len, volumes))
        whole = next((n for n, each in enumerate(volumes) if len(each) < slices), len(volumes))
        if not whole:
            raise ImageFileError(
                f"it holds only {len(volumes[0])} of {slices} slices, as when a scan is stopped"
            )
        shape = (file.header.Columns, file.header.Rows)
        planes = [
            geometry.plane_of(
                shape, frame.group("PlaneOrientationSequence"), frame.group("PixelMeasuresSequence")
            )
            for frame in volumes[0]
        ]
        if not all(geometry.parallel(plane, planes[0]) for plane in planes):
            raise ImageFileError("its slices are not parallel")
        _, grid = geometry.stacked(planes[0], [frame.position for frame in volumes[0]])
        normal = planes[0].normal
        stacks = [
            sorted(each, key=lambda frame: frame.position @ normal) for each in volumes[:whole]
        ]
        tr_s = dicom.tr_s(frames[0].group("MRTimingAndRelatedParametersSequence"))
        for stack in stacks[:2]:
            times_s = geometry.from_clocks([frame.clock_s for frame in stack])
            series = geometry.describe(label, grid, tr_s, times_s, protocol.bands)
            if not series.provisional:
                break
        if whole < len(volumes):
            series = replace(series, warnings=(grouping.stopped_in(whole),))
        remember(self._slices, label.key, slices)
        return _FrameLayout(
            series,
            [[frame.number for frame in stack] for stack in stacks],
            [
                [
                    dicom.rescaling(frame.group("PixelValueTransformationSequence"))
                    for frame in stack
                ]
                for stack in stacks
            ],
            stacks[0][0].moment,
        )


def _volumes(frames: list[_Frame]) -> list[list[_Frame]]:
    keys = ((frame.moment or 0, geometry.place(frame.position)) for frame in frames)
    return [[frames[number] for number in volume] for volume in grouping.by_volume(keys)]
