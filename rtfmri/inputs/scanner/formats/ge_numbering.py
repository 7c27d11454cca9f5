"""Which volume and echo a GE file belongs to. No field says so outright.

In a plain series, image numbers count the slices of one volume after another. Further echoes and
parts of the signal make several images of each slice, which are numbered in one of three ways:

==============  ===============================================================================
In blocks       All slices of the first image, then all of the second, and then the next volume
Interleaved     All images of the first slice, then all of the second slice
Shared          The images of a slice have one number, as in research multi-echo sequences
==============  ===============================================================================

Those sequences also call every echo the first. dcm2niix's notes on GE give the fields for them:
(0019,10A9) is the number of echoes, and (0019,10A2) puts them in order.
"""

from dataclasses import dataclass, field

from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom, ge
from rtfmri.inputs.scanner.volume_file import ImageFileError, SeriesInfo, remember

_ECHO_COUNT_TAG = 0x0019107E
_RAW_NUMBER_TAG = 0x001910A2
_RESEARCH_ECHO_COUNT_TAG = 0x001910A9
_RAW_NUMBER_STEP = 512
"""Raw data numbers count the images of one volume, from a multiple of this."""
_MAX_PARTS = 4
_MAX_ECHOES = 16


@dataclass
class _Scheme:
    """How the images of one series are numbered, as far as its files have shown."""

    slice_count: int
    echo_count: int
    part_count: int
    hides_echoes: bool
    """Whether every echo calls itself the first."""
    is_interleaved: bool = False
    is_shared: bool = False
    raw_numbers: dict[int, int] = field(default_factory=dict)
    """By image number, for those of the first volume."""
    is_unreadable: bool = False
    parts_seen: set[int] = field(default_factory=set)

    @property
    def images_per_slice(self) -> int:
        return self.echo_count * self.part_count

    @property
    def state(self) -> tuple[object, ...]:
        return self.part_count, self.is_interleaved, self.is_shared, self.is_unreadable

    def image_of_slice(self, instance: int) -> int:
        """Return which of its slice's images a file is, from 0, if all are counted."""
        counted = instance - 1 if self.is_interleaved else (instance - 1) // self.slice_count
        return counted % self.images_per_slice


class GeNumbering:
    """Works out the volumes and echoes of GE's slice files. It must be shown every file.

    Attributes
    ----------
    revisions
        Rises whenever a file shows that earlier ones may have been misplaced.
    """

    def __init__(self) -> None:
        self._schemes: dict[str, _Scheme] = {}
        self.revisions = 0

    def hidden_echo(self, header: Dataset) -> int | None:
        """Learn from a file. Return its echo, if its sequence calls every echo the first."""
        scheme = self._scheme(header)
        instance = dicom.integer(header, "InstanceNumber")
        if scheme is None or instance is None:
            return None
        before = scheme.state
        _learn(scheme, header, instance)
        self.revisions += scheme.state != before
        if not scheme.hides_echoes:
            return None
        image = _image_by_raw_number(scheme, header) if scheme.is_shared else None
        if image is None:
            image = scheme.image_of_slice(instance)
        return image // scheme.part_count + 1

    def volume_number(self, header: Dataset, instance: int) -> int | None:
        """Return a slice's volume, counted from 1, if its header gives the number of slices."""
        scheme = self._scheme(header)
        if scheme is None:
            return None
        if scheme.is_unreadable:
            raise ImageFileError(
                "it is of a multi-echo series whose headers do not tell the echoes apart"
            )
        images_per_slice = 1 if scheme.is_shared else scheme.images_per_slice
        return (instance - 1) // (scheme.slice_count * images_per_slice) + 1

    def warnings(self, header: Dataset, info: SeriesInfo) -> tuple[str, ...]:
        """Return a warning if one field speaks of echoes that the others do not show."""
        scheme, claimed = self._scheme(header), _research_echo_count(header)
        if scheme is None or scheme.echo_count > 1 or claimed == 1 or info.other_kind:
            return ()
        text = (
            f"One GE field, (0019,10A9), says that this may be a multi-echo run of {claimed} "
            "echoes, and no other does. If it is, its echoes are being taken for volumes."
        )
        return (text,)

    def _scheme(self, header: Dataset) -> _Scheme | None:
        key = dicom.text(header, "SeriesInstanceUID")
        scheme = self._schemes.get(key) or _planned_scheme(header)
        return scheme and remember(self._schemes, key, scheme, max_size=256)


def _research_echo_count(header: Dataset) -> int:
    count = dicom.number(header, _RESEARCH_ECHO_COUNT_TAG, "DS") or 1
    return int(count) if count in range(2, _MAX_ECHOES + 1) else 1


def _planned_scheme(header: Dataset) -> _Scheme | None:
    """Return the scheme by any one file's header."""
    slice_count = ge.slice_count(header)
    if not slice_count or slice_count < 0:
        return None
    # ImagesInAcquisition counts the whole run if the volumes are numbered, and else one volume.
    images = dicom.integer(header, "ImagesInAcquisition") or 0
    planned_volumes = dicom.integer(header, "NumberOfTemporalPositions") or 0
    counts_run = "TemporalPositionIdentifier" in header or images == slice_count * planned_volumes
    if counts_run and planned_volumes and images % (slice_count * planned_volumes) == 0:
        images //= planned_volumes
    per_slice = images // slice_count if images > 0 and images % slice_count == 0 else 1

    echo_count = max(dicom.integer(header, _ECHO_COUNT_TAG, "SS") or 1, 1)
    # Other sequences put other things in the research field, so the count must bear it out.
    research_count = _research_echo_count(header)
    hides_echoes = echo_count == 1 and research_count > 1 and per_slice % research_count == 0
    if hides_echoes:
        echo_count = research_count
    part_count, rest = divmod(per_slice, echo_count)
    if rest or part_count > _MAX_PARTS or not planned_volumes:
        part_count = 1
    return _Scheme(slice_count, echo_count, part_count, hides_echoes)


def _learn(scheme: _Scheme, header: Dataset, instance: int) -> None:
    """Correct a scheme by what one more file shows."""
    part = ge.part_code(header)
    scheme.parts_seen.add(part)
    if len(scheme.parts_seen) > scheme.part_count:
        # What seemed to be shown was judged by the wrong count.
        scheme.part_count, scheme.is_shared = len(scheme.parts_seen), False
    if scheme.images_per_slice == 1:
        return

    if place := dicom.integer(header, "InStackPositionNumber"):
        fits_blocks = (instance - 1) % scheme.slice_count == place - 1
        fits_interleaved = (
            instance - 1
        ) // scheme.images_per_slice % scheme.slice_count == place - 1
        if fits_blocks != fits_interleaved:
            scheme.is_interleaved = fits_interleaved
        elif fits_blocks and not scheme.is_interleaved and place > 1:
            return  # It fits both ways, so its place among the images of its slice is not known.

    # If all images were counted, the first echo's magnitude would be each slice's first.
    counted_as = scheme.image_of_slice(instance)
    if not scheme.hides_echoes:
        is_first_image = part == 0 and (dicom.integer(header, "EchoNumbers") or 1) == 1
        scheme.is_shared |= is_first_image and counted_as != 0
        return
    image = _image_by_raw_number(scheme, header)
    raw_number = dicom.integer(header, _RAW_NUMBER_TAG, "SL")
    if image is not None:
        scheme.is_shared |= image != counted_as and not scheme.is_interleaved
    elif raw_number is not None and instance <= scheme.slice_count:
        scheme.is_unreadable |= scheme.raw_numbers.setdefault(instance, raw_number) != raw_number


def _image_by_raw_number(scheme: _Scheme, header: Dataset) -> int | None:
    """Return which of its slice's images a file is, if its raw data number follows the rule."""
    raw_number = dicom.integer(header, _RAW_NUMBER_TAG, "SL")
    place = dicom.integer(header, "InStackPositionNumber")
    if raw_number is None or scheme.slice_count * scheme.images_per_slice > _RAW_NUMBER_STEP:
        return None
    image, raw_place = divmod(raw_number % _RAW_NUMBER_STEP, scheme.slice_count)
    return image if raw_place + 1 == place and image < scheme.images_per_slice else None
