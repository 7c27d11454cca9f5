"""What kind of scan a header describes: functional or not, and which part and echo."""

import re
from collections.abc import Collection

from rtfmri.inputs.scanner.formats import ge, philips, siemens
from rtfmri.inputs.scanner.formats.dicom import DicomFile, integer, text, values
from rtfmri.inputs.scanner.volume_file import Part, SeriesInfo, digest, remember

# Values of `SeriesInfo.other_kind`.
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
_GE_PARTS: dict[int, Part] = {1: "phase", 2: "real", 3: "imaginary"}
_FIELD_MAP_NAME = re.compile(r"(?<![a-z])(fmap|field.?map|b0.?map|distortion.?map)", re.I)
_ANATOMY_NAME = re.compile(r"locali[sz]er|scout|survey|mprage|anat|t1|t2", re.I)
_DIFFUSION_SEQUENCE = re.compile(r"ep_b|dwi|dti", re.I)


def part_in(words: Collection[str]) -> Part:
    """Return the part of the complex signal that an image type names."""
    for part, names in _PARTS.items():
        if not names.isdisjoint(words):
            return part
    return "magnitude"


def is_corrected(words: Collection[str], description: str) -> bool:
    """Tell whether an image type or description marks the scanner's motion-corrected copy."""
    return "MOCO" in words or "mocoseries" in description.casefold()


def kind_by_name(description: str) -> str | None:
    """Return the kind of a scan that differs from a run in nothing but its name."""
    if "sbref" in description.casefold():
        return "a single-band reference"
    return FIELD_MAP if _FIELD_MAP_NAME.search(description) else None


class SeriesInfoReader:
    """Reads the `SeriesInfo` of DICOM files, working out the kind of each series only once."""

    def __init__(self) -> None:
        self._known: dict[object, SeriesInfo] = {}

    def read(
        self,
        file: DicomFile,
        format_name: str,
        part: Part | None = None,
        echo: int | None = None,
        frame_type: Collection[str] = (),
    ) -> SeriesInfo:
        """Return what a file's images are.

        The frames of an enhanced file state their own `part` and `echo`, and their `frame_type`
        adds words to the file's image type.
        """
        header = file.header
        words = (*file.image_type, *map(str, frame_type))
        number = integer(header, "SeriesNumber")
        identity = text(header, "SeriesInstanceUID")
        if "MFSPLIT" in words and (unsplit_number := siemens.unsplit_series_number(header)):
            number = unsplit_number
            identity = text(header, "StudyInstanceUID") + text(header, "SeriesTime")
        part = part or _part(file)
        echo = echo or _echo(file)
        description = text(header, "SeriesDescription") or text(header, "ProtocolName")
        facts = (identity, number, format_name, part, echo, words, description)
        if facts in self._known:
            return self._known[facts]
        corrected = is_corrected(words, description)
        kind = _other_kind(file, description, corrected)
        key = digest(identity, number, format_name, part, echo, corrected, kind)
        info = SeriesInfo(key, format_name, number, description, kind, part, echo, corrected)
        return remember(self._known, facts, info)


def _part(file: DicomFile) -> Part:
    if file.vendor == "GE" and (part := _GE_PARTS.get(ge.part_code(file.header))):
        return part
    return part_in([*file.image_type, text(file.header, "ComplexImageComponent")])


def _echo(file: DicomFile) -> int:
    """Return the highest echo number that any field gives: some stay at 1 for every echo."""
    echoes = [1, integer(file.header, "EchoNumbers") or 1]
    echoes += [int(word[2:]) for word in file.image_type if re.fullmatch(r"TE\d{1,3}", word)]
    if file.vendor == "SIEMENS":
        echoes.append(siemens.ice_echo(file.header) or 1)
    return max(echoes)


def _other_kind(file: DicomFile, description: str, corrected: bool) -> str | None:
    """Return what the images are if they are not functional."""
    header = file.header
    words = set(file.image_type)
    sequence = text(header, "SequenceName") + text(header, "PulseSequenceName")
    if file.vendor == "PHILIPS":
        sequence += philips.technique(header)
    if kind := kind_by_name(description):
        return kind
    if file.vendor == "GE" and ge.alternates_polarity(header):
        return FIELD_MAP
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
    unstated = not scanning and not planar
    epi = unstated or "EP" in scanning or planar == "YES" or "EPI" in sequence
    spin_echo = (
        "SE" in scanning or "epse" in sequence or text(header, "EchoPulseSequence") == "SPIN"
    )
    if epi and not spin_echo:
        return None
    if not _ANATOMY_NAME.search(description) and _planned_volumes(file) >= LONG_SERIES:
        return None
    return SPIN_ECHO if epi else NOT_EPI


def _is_only_relabelled(words: set[str]) -> bool:
    """Tell whether these are plain images that an anonymiser or converter marked as derived."""
    return "SECONDARY" in words and bool(words & {"M", "EPI", "FMRI"})


def _planned_volumes(file: DicomFile) -> float:
    if planned := integer(file.header, "NumberOfTemporalPositions"):
        return planned
    return siemens.SiemensProtocol(file.content)["lRepetitions"] + 1
