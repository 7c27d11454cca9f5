"""Enhanced DICOM: a volume per file from Siemens XA, a whole run from Philips and others.

Each slice is a frame, with nested headers of its own. One file may mix parts and echoes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile

from pydicom import Dataset

from rtfmri.core.image import Array3D, Floats, Series
from rtfmri.inputs.scanner.formats import dicom, geometry, philips, siemens
from rtfmri.inputs.scanner.formats.base import checked_count, checked_index
from rtfmri.inputs.scanner.formats.counters import Counts, VolumeCounter
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.formats.series_info import SeriesInfoReader, part_in
from rtfmri.inputs.scanner.repetition_time import VolumeTime, settled_series
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    ImageGroup,
    Part,
    SeriesInfo,
    SlicePlane,
    VolumeFile,
    remember,
)

ENHANCED = "enhanced DICOM"

_SIEMENS_FRAME_TAG = 0x002111FE
_SIEMENS_IMAGE_TYPE_TAG = 0x00211175
# Position, orientation, pixel spacing, intercept, slope, echo number and time, complex part.
# The group catches the length of the field's value.
_LAYOUT_FIELD = re.compile(
    rb"(?:\x20\x00[\x32\x37]\x00DS|\x28\x00(?:\x30\x00|\x52\x10|\x53\x10)DS"
    rb"|\x18\x00\x86\x00IS|\x18\x00\x82\x90FD|\x08\x00\x08\x92CS)(..)",
    re.DOTALL,
)


@dataclass(frozen=True, eq=False)
class _DicomFrame:
    """The headers of one frame: its `own`, and those that are `shared` by all in the file."""

    number: int
    own: Dataset
    shared: Dataset

    def group(self, keyword: str) -> Dataset:
        """Return one of the frame's functional groups."""
        return dicom.item(self.own if keyword in self.own else self.shared, keyword)

    @cached_property
    def position(self) -> Floats:
        return geometry.position_of(self.group("PlanePositionSequence"))

    @cached_property
    def time_point(self) -> int | None:
        return dicom.integer(self.group("FrameContentSequence"), "TemporalPositionIndex")

    @property
    def clock_s(self) -> float | None:
        stamp = dicom.text(self.group("FrameContentSequence"), "FrameAcquisitionDateTime")
        return dicom.clock_s(stamp, dated=True)

    @property
    def rescaling(self) -> tuple[float, float]:
        return dicom.rescaling(self.group("PixelValueTransformationSequence"))

    def plane(self, shape: tuple[int, int]) -> SlicePlane:
        orientation = self.group("PlaneOrientationSequence")
        return geometry.plane_of(shape, orientation, self.group("PixelMeasuresSequence"))


@dataclass(frozen=True)
class _FrameLayout:
    """How the frames of one part and echo form volumes."""

    series: Series
    frames: list[list[int]]
    """For each volume, the frame of each slice."""
    rescalings: list[list[tuple[float, float]]]
    """For each volume, the slope and intercept of each slice."""
    first_time_point: int | None
    clocks_s: list[float | None]
    """When each volume was taken."""


_Layouts = dict[SeriesInfo, _FrameLayout | None]
"""The layout of each group in a file. It is None until that group is opened."""


class EnhancedReader:
    """Reads enhanced DICOM files.

    The headers of the frames are slow to parse, so a Siemens file takes the layout of an earlier
    volume if the fields that decide it are the same, byte for byte.
    """

    def __init__(self, series_info: SeriesInfoReader, counter: VolumeCounter) -> None:
        self._counter = counter
        self._series_info = series_info
        self._layouts: dict[object, _Layouts] = {}
        """By fingerprint."""
        self._slice_counts: dict[str, int] = {}

    def scan(self, file: DicomFile) -> list[ImageGroup]:
        """Return a group for each part and echo in a file."""
        fingerprint = self._fingerprint(file)
        layouts = self._layouts.get(fingerprint) if fingerprint else None
        # Slice times are taken from the first two volumes.
        if layouts is None or (dicom.integer(file.header, "AcquisitionNumber") or 0) <= 2:
            groups = self._group_frames(file)
            layouts = remember(self._layouts, fingerprint, dict.fromkeys(groups))
            return [
                ImageGroup(info, partial(self._open, file, info, layouts, frames))
                for info, frames in groups.items()
            ]
        return [
            ImageGroup(info, partial(self._open, file, info, layouts, None)) for info in layouts
        ]

    def _fingerprint(self, file: DicomFile) -> object:
        """Return what is equal in two Siemens volumes whose frames are laid out alike."""
        raw = file.raw_frame_headers
        if file.vendor != "SIEMENS" or raw is None:
            return None
        fields = []
        for match in _LAYOUT_FIELD.finditer(raw):
            value_length = int.from_bytes(match[1], "little")
            fields.append(raw[match.start() : match.end() + value_length])
        sizes = [dicom.integer(file.header, name) for name in ("NumberOfFrames", "Rows", "Columns")]
        return self._series_info.read(file, ENHANCED), tuple(sizes), b"".join(fields)

    def _group_frames(self, file: DicomFile) -> dict[SeriesInfo, list[_DicomFrame]]:
        """Parse the headers of all frames, and group the frames by part and echo."""
        shared = dicom.item(file.full_header, "SharedFunctionalGroupsSequence")
        items = dicom.values(file.full_header, "PerFrameFunctionalGroupsSequence")
        if len(items) != (dicom.integer(file.header, "NumberOfFrames") or 1):
            raise ImageFileError("the headers of its frames are missing or damaged")
        frames = [_DicomFrame(number, own, shared) for number, own in enumerate(items)]
        echo_headers = [frame.group("MREchoSequence") for frame in frames]
        echo_times_ms = [dicom.number(each, "EffectiveEchoTime") or 0 for each in echo_headers]
        distinct_times_ms = sorted(set(echo_times_ms))

        groups: dict[tuple[Part, int], list[_DicomFrame]] = defaultdict(list)
        for frame, echo_header, time_ms in zip(frames, echo_headers, echo_times_ms, strict=True):
            component = dicom.text(frame.group("MRImageFrameTypeSequence"), "ComplexImageComponent")
            echo = dicom.integer(echo_header, "EchoNumbers")
            if not echo:
                echo = siemens.ice_echo(dicom.item(frame.own, _SIEMENS_FRAME_TAG))
            if not echo:
                echo = distinct_times_ms.index(time_ms) + 1
            groups[part_in([component]), echo].append(frame)

        private = dicom.item(items[0], _SIEMENS_FRAME_TAG)
        frame_type = dicom.values(private, _SIEMENS_IMAGE_TYPE_TAG, "CS")
        return {
            self._series_info.read(file, ENHANCED, part, echo, frame_type): members
            for (part, echo), members in groups.items()
        }

    def _open(
        self, file: DicomFile, info: SeriesInfo, layouts: _Layouts, frames: list[_DicomFrame] | None
    ) -> VolumeFile:
        """Open one group. `frames` is None if `scan` did not need to parse them."""
        stored = file.pixels()
        layout = layouts[info]
        if layout is None or layout.series.provisional:
            if frames is None:
                frames = self._group_frames(file)[info]
            layout = layouts[info] = self._lay_out(file, info, frames)
        series, clocks_s = layout.series, layout.clocks_s
        volume_number: int | None = layout.first_time_point or 1
        if file.vendor == "SIEMENS" and len(layout.frames) == 1:
            # A remembered layout has an earlier file's number. Where AcquisitionNumber stays at 1,
            # the frames were parsed, and the layout's number is this file's.
            acquisition_number = dicom.integer(file.header, "AcquisitionNumber") or 1
            if acquisition_number > 1:
                volume_number = acquisition_number
            clocks_s = [dicom.clock_s(dicom.text(file.header, "AcquisitionDateTime"), dated=True)]
        if len(layout.frames) == 1:
            instance = dicom.integer(file.header, "InstanceNumber")
            counts = Counts(volume_number, instance, clocks_s[0], series.tr_s)
            volume_number = self._counter.number(info.key, counts)

        def images() -> Iterator[Array3D]:
            for frame_numbers, rescalings in zip(layout.frames, layout.rescalings, strict=True):
                yield dicom.to_image(stored[frame_numbers], rescalings)

        return VolumeFile(
            series=series,
            count=checked_count(len(layout.frames)),
            images=images,
            zero_tail_slices=file.zero_tail_slices(stored[0].size),
            index=checked_index(volume_number),
            clocks_s=clocks_s,
        )

    def _lay_out(
        self, file: DicomFile, info: SeriesInfo, frames: list[_DicomFrame]
    ) -> _FrameLayout:
        """Sort a group's frames into volumes, up to the first that lacks slices."""
        volumes = _split_into_volumes(frames)
        protocol = siemens.SiemensProtocol(file.content)
        expected = protocol.slice_count or philips.slice_count(file.header)
        if not expected:
            expected = self._slice_counts.get(info.key, 0)
        slice_count = max(expected, *map(len, volumes))
        whole = list(takewhile(lambda volume: len(volume) == slice_count, volumes))
        if not whole:
            raise ImageFileError(
                f"it holds only {len(volumes[0])} of {slice_count} slices, "
                "as when a scan is stopped"
            )

        planes = [frame.plane((file.header.Columns, file.header.Rows)) for frame in whole[0]]
        if not all(geometry.parallel(plane, planes[0]) for plane in planes):
            raise ImageFileError("its slices are not parallel")
        _, grid = geometry.stack_slices(planes[0], [frame.position for frame in whole[0]])
        normal = planes[0].normal
        for volume in whole:
            volume.sort(key=lambda frame: frame.position @ normal)

        tr_s = dicom.tr_s(frames[0].group("MRTimingAndRelatedParametersSequence"))
        for volume in whole[:2]:
            times_s = geometry.slice_times_from_clocks([frame.clock_s for frame in volume])
            series = geometry.make_series(info, grid, tr_s, times_s, protocol.multiband_factor)
            if not series.provisional:
                break
        is_philips = file.vendor == "PHILIPS"
        clocks_s = [
            philips.volume_clock_s(volume[0].own) if is_philips else volume[0].clock_s
            for volume in whole
        ]
        if clocks_s[0] is not None and (is_philips or geometry.may_be_one_shot(file.header, tr_s)):
            series = replace(series, tr_in_doubt=True)
        if len(whole) > 1:
            series = settled_series(series, series, map(VolumeTime, (0, 1), clocks_s))
        if len(whole) < len(volumes):
            series = replace(series, warnings=(geometry.partial_volume_warning(len(whole)),))
        remember(self._slice_counts, info.key, slice_count)
        return _FrameLayout(
            series=series,
            frames=[[frame.number for frame in volume] for volume in whole],
            rescalings=[[frame.rescaling for frame in volume] for volume in whole],
            first_time_point=whole[0][0].time_point,
            clocks_s=clocks_s,
        )


def _split_into_volumes(frames: list[_DicomFrame]) -> list[list[_DicomFrame]]:
    keys = [(frame.time_point or 0, geometry.position_key(frame.position)) for frame in frames]
    return [[frames[number] for number in volume] for volume in geometry.group_by_volume(keys)]
