"""What a DICOM header says its images are."""

import re
from collections.abc import Collection

from rtfmri.inputs.scanner.formats import philips, siemens
from rtfmri.inputs.scanner.formats.dicom import DicomFile, integer, text, values
from rtfmri.inputs.scanner.volume_file import Part, SeriesInfo, digest, remember

DERIVED = "a map or picture that the scanner derived"
DIFFUSION = "a diffusion scan"
FIELD_MAP = "a field map"
NOT_EPI = "a localizer, an anatomy or another scan that is not EPI"
SPIN_ECHO = "a spin-echo scan, as for diffusion or a field map"
LONG_SERIES = 20
"""With this many volumes planned, a series is functional whatever its pulse sequence."""

_PARTS: dict[Part, set[str]] = {
    "phase": {"P", "PHASE", "PHASE MAP"},
    "real": {"R", "REAL"},
    "imaginary": {"I", "IMAGINARY"},
}
_GE_PARTS: dict[int | None, Part] = {1: "phase", 2: "real", 3: "imaginary"}
_GE_PART = 0x0043102F
_FIELD_MAP_NAME = re.compile(r"(?<![a-z])(fmap|field.?map|b0.?map|distortion.?map)", re.I)
_ANATOMY_NAME = re.compile(r"locali[sz]er|scout|survey|mprage|anat|t1|t2", re.I)
_DIFFUSION_SEQUENCE = re.compile(r"ep_b|dwi|dti", re.I)


def part_in(words: Collection[str]) -> Part:
    """Return the part of the complex signal that an image type names."""
    named = (part for part, names in _PARTS.items() if not names.isdisjoint(words))
    return next(named, "magnitude")


def is_corrected(words: Collection[str], description: str) -> bool:
    """Tell whether an image type or description marks the scanner's motion-corrected copy."""
    return "MOCO" in words or "mocoseries" in description.casefold()


def kind_by_name(description: str) -> str | None:
    """Some scans differ from a run in nothing but their name."""
    if "sbref" in description.casefold():
        return "a single-band reference"
    return FIELD_MAP if _FIELD_MAP_NAME.search(description) else None


class Labeller:
    """Labels files, working out the kind of each series only once."""

    def __init__(self) -> None:
        self._known: dict[object, SeriesInfo] = {}

    def label(
        self,
        file: DicomFile,
        form: str,
        part: Part | None = None,
        echo: int | None = None,
        frame_type: Collection[str] = (),
    ) -> SeriesInfo:
        """The last three are for files whose frames state their own."""
        header, words = file.header, (*file.image_type, *map(str, frame_type))
        number = integer(header, "SeriesNumber")
        identity = text(header, "SeriesInstanceUID")
        if "MFSPLIT" in words and (whole := siemens.split_series(header)):
            number, identity = whole, text(header, "StudyInstanceUID") + text(header, "SeriesTime")
        part, echo = part or _part(file), echo or _echo(file)
        description = text(header, "SeriesDescription") or text(header, "ProtocolName")
        facts = (identity, number, form, part, echo, words, description)
        if facts in self._known:
            return self._known[facts]
        corrected = is_corrected(words, description)
        kind = _other_kind(file, description, corrected)
        key = digest(identity, number, form, part, echo, corrected, kind)
        label = SeriesInfo(key, form, number, description, kind, part, echo, corrected)
        return remember(self._known, facts, label)


def _part(file: DicomFile) -> Part:
    if file.vendor == "GE" and (part := _GE_PARTS.get(integer(file.header, _GE_PART, "SS"))):
        return part
    return part_in([*file.image_type, text(file.header, "ComplexImageComponent")])


def _echo(file: DicomFile) -> int:
    named = (int(word[2:]) for word in file.image_type if re.fullmatch(r"TE\d{1,3}", word))
    ice = siemens.ice_echo(file.header) if file.vendor == "SIEMENS" else None
    return max(integer(file.header, "EchoNumbers") or 1, ice or 1, *named)


def _other_kind(file: DicomFile, description: str, corrected: bool) -> str | None:
    header, words = file.header, set(file.image_type)
    sequence = text(header, "SequenceName") + text(header, "PulseSequenceName")
    if file.vendor == "PHILIPS":
        sequence += philips.technique(header)
    if kind := kind_by_name(description):
        return kind
    if "LOCALIZER" in words:
        return "a localizer"
    if "DIFFUSION" in words or _DIFFUSION_SEQUENCE.search(sequence):
        return DIFFUSION
    if words & {"ASL", "PERFUSION"}:
        return "a perfusion scan"
    if "DERIVED" in words and not corrected and not _is_only_relabelled(words):
        return DERIVED

    scanning = set(map(str, values(header, "ScanningSequence")))
    planar = text(header, "EchoPlanarPulseSequence")
    epi = "EP" in scanning or planar == "YES" or "EPI" in sequence or not (scanning or planar)
    spin_echo = (
        "SE" in scanning or "epse" in sequence or text(header, "EchoPulseSequence") == "SPIN"
    )
    if epi and not spin_echo:
        return None
    if not _ANATOMY_NAME.search(description) and _planned_volumes(file) >= LONG_SERIES:
        return None
    return SPIN_ECHO if epi else NOT_EPI


def _is_only_relabelled(words: set[str]) -> bool:
    """Anonymisers and converters mark plain images as derived."""
    return "SECONDARY" in words and bool(words & {"M", "EPI", "FMRI"})


def _planned_volumes(file: DicomFile) -> float:
    planned = integer(file.header, "NumberOfTemporalPositions")
    return planned or siemens.Protocol(file.content)["lRepetitions"] + 1
