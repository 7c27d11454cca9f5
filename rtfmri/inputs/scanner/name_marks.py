"""The echo and the part of the signal, as converters mark them in a NIfTI file's name.

dcm2niix appends ``_e2``, ``_ph``, ``_real`` and ``_imaginary``. BIDS has ``echo-2`` and
``part-phase``. SPM's DICOM import ends a name with the echo.
"""

import re
from dataclasses import replace
from pathlib import Path

from rtfmri.inputs.scanner.volume_file import Part, SeriesInfo

ECHO = re.compile(r"(?:(?<![a-z])(?i:echo)[-_]?|(?<=[-_.])e|(?<=\d)e(?=\d+\D*$))(\d\d?)(?![a-z\d])")
"""It matches in ``vol7e2``, but not in ``s1e2_0007``, which is more likely a session's name."""
_SPM_ECHO = re.compile(r"-\d{4}-\d{5}-\d{6}-(\d\d)$")
_EXTENSION = re.compile(r"(\.nii|\.hdr)?(\.gz)?$", re.IGNORECASE)
_BIDS_PART = re.compile(r"(?<![a-z])part-(mag|phase|real|imag)(?![a-z])")
_PART_SUFFIX = re.compile(
    r"[-_](ph|pha|phase|real|imag|imaginary)(?=([-_]?\d{3,}|_e\d\d?)?$)", re.IGNORECASE
)
_PARTS: dict[str, Part] = {"ma": "magnitude", "ph": "phase", "re": "real", "im": "imaginary"}
"""By the first two letters of a mark."""
_EVERYDAY_WORD = re.compile("(?i:phase|real)|PH")
"""A mark that may as well be a word, or someone's initials."""
_OTHER_PARTS = ("", "_mag", "_magnitude", "_bold", "_imag", "_imaginary")


def with_name_marks(info: SeriesInfo, path: Path, count: int) -> SeriesInfo:
    """Add the echo and the part that the name of a file of `count` volumes gives.

    The name goes before a sidecar, which may be one for all echoes and parts.
    """
    stem = _EXTENSION.sub("", path.name, count=1)
    if echo := ECHO.search(stem) or _SPM_ECHO.search(stem):
        info = replace(info, echo=_echo_number(path, echo))
    mark = _BIDS_PART.search(stem) or _part_suffix(path, stem, count)
    if mark:
        info = replace(info, part=_PARTS[mark[1][:2].lower()])
    return info


def _echo_number(path: Path, mark: re.Match[str]) -> int:
    """Return the echo from 1, also where the names count echoes from 0."""
    first = path.name[: mark.start(1)] + "0" * len(mark[1]) + path.name[mark.end(1) :]
    counts_from_zero = first == path.name or path.with_name(first).exists()
    return int(mark[1]) + 1 if counts_from_zero else int(mark[1])


def _part_suffix(path: Path, stem: str, count: int) -> re.Match[str] | None:
    """Find a part at the end of a name. In ``feedback_real.nii`` the word is no such mark."""
    mark = _PART_SUFFIX.search(stem)
    if mark is None or not _EVERYDAY_WORD.fullmatch(mark[1]):
        return mark
    before, after = path.name[: mark.start()], path.name[mark.end() :]
    follows_counter = count == 1 and before[-1:].isdigit() and not mark[2]
    if follows_counter or any((path.parent / f"{before}{p}{after}").exists() for p in _OTHER_PARTS):
        return mark
    return None
