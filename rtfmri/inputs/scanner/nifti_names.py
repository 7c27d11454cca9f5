"""Splitting the name of a NIfTI file into what its run has in common and what may count volumes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rtfmri.core.timing import DAY_S
from rtfmri.inputs.scanner.name_marks import ECHO

NamePattern = tuple[str, ...]
"""What the paths of one run have in common: the folder, the name without numbers, and labels."""

_SMALLEST_STAMP = 10_000
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(0[1-9]|1[0-2])\2([0-3]\d)(?=\D|\d{6}\D|\d{9}\D)"
)
_LABEL = re.compile(r"(?<![a-z])(sub|ses|run)[-_]?0*\d{1,4}(?!\d)", re.IGNORECASE)
_DIGITS = re.compile(r"\d+")
_DECIMAL_POINT = re.compile(r"\d\.\d")
_PADDED_COUNTER = re.compile(r"\d{4}\D*")
_NUMBER = re.compile(
    r"(?P<clock>\d\d[-:.]\d\d[-:.]\d\d(?!\d)|(?<=%[-_T])\d\d_\d\d_\d\d(?!\d))(?P<fraction>\.\d+)?"
    r"|0*[1-9]\d{4,}\.\d+|\d+\.\d+(?=s)|(?<=t)\d+\.\d+|(?<=t[-_])\d+\.\d+|(?<=time[-_])\d+\.\d+"
    r"|\d+"
)


@dataclass(frozen=True)
class NameNumber:
    """One number in a name."""

    value: float
    """A whole number unless the name has a decimal point. For ``14-59-54`` it is 145954."""
    is_stamp: bool
    """Whether it looks like a time or a serial number, whose steps need not be equal."""
    seconds: float | None = None
    """What it comes to if it can be read as a time of day, or as seconds since 1970."""
    in_whole_seconds: bool = False

    def since(self, earlier: "NameNumber") -> float:
        """Return the step from an earlier name's number, in seconds if both can be times."""
        step = self.value - earlier.value
        if self.seconds is None or earlier.seconds is None:
            return step
        step_s = self.seconds - earlier.seconds
        return step_s + DAY_S if -DAY_S < step_s < -0.9 * DAY_S else step_s  # Past midnight.


@dataclass(frozen=True)
class ParsedName:
    """A file's name, split into the numbers that could count volumes and all the rest."""

    pattern: NamePattern
    numbers: tuple[NameNumber, ...] = ()
    has_run_label: bool = False
    date: str = ""
    """As in 20300131."""

    @property
    def order(self) -> tuple[str, list[float]]:
        """A key that sorts names of one pattern in the order of their volumes."""
        return self.date, [number.value for number in self.numbers]


def may_be_numbered(name: str) -> bool:
    """Tell whether a file that has not been read is named as NIfTI or Analyze files are."""
    return re.search(r"\.(nii|hdr)", name, re.IGNORECASE) is not None


def name_pattern(path: Path) -> NamePattern:
    """Return what a file's path has in common with the others of its run."""
    return parse_name(path).pattern


def similar_names_before(path: Path, names: Iterable[str]) -> list[str]:
    """Return, in order, the names that may be of a file's pattern and come before it.

    This is quick enough for a folder of many runs, which parsing every name is not.

    >>> similar_names_before(Path("v11.nii"), ["v10.nii", "v12.nii", "w1.nii", "v9.nii"])
    ['v9.nii', 'v10.nii']
    """
    _, _, *labels = name_pattern(path)
    for label in labels:
        names = [name for name in names if label in name]
    same_letters = re.compile(r"\d*".join(map(re.escape, _DIGITS.split(path.name))))
    own_order = _quick_order(path.name)
    ordered = sorted((_quick_order(name), name) for name in filter(same_letters.fullmatch, names))
    return [name for order, name in ordered if order < own_order]


def _quick_order(name: str) -> tuple[str, list[float]]:
    """Return a key that sorts names of one pattern as `ParsedName.order` does."""
    if _DECIMAL_POINT.search(name):
        return parse_name(Path(name)).order
    date = _DATE.search(name)
    return date[0] if date else "", list(map(int, _DIGITS.findall(name)))


def parse_name(path: Path) -> ParsedName:
    """Split a name. In its pattern, "%" stands for a date, "$" for a label and "#" for a number.

    >>> name = parse_name(Path("run-2_2030-01-31_14-59-54_v7_e2.nii"))
    >>> name.pattern[1:], [number.value for number in name.numbers]
    (('$_%_#_v#_$.nii', 'e2', 'run-2'), [145954, 7])
    """
    date = _DATE.search(path.name)
    text = _DATE.sub("%", path.name)
    echoes = [match[0] for match in ECHO.finditer(text)]
    text = ECHO.sub("$", text)
    labels = list(_LABEL.finditer(text))
    if labels and not _NUMBER.search(_LABEL.sub("$", text)):
        labels = []  # In run_0001.nii, the only number there is must be the counter.
    elif labels and _PADDED_COUNTER.fullmatch(text, max(labels[-1].end() - 4, 0)):
        labels.pop()  # So it is in epi3d_run_0001.nii.
    text = _LABEL.sub("$", text, count=len(labels)) if labels else text
    return ParsedName(
        pattern=(str(path.parent), _NUMBER.sub("#", text), *echoes, *(m[0] for m in labels)),
        numbers=tuple(map(_number, _NUMBER.finditer(text))),
        has_run_label=any(label[1].lower() == "run" for label in labels),
        date="".join(date.group(1, 3, 4)) if date else "",
    )


def _number(match: re.Match[str]) -> NameNumber:
    text = match[0]
    if match["clock"]:
        text = re.sub(r"\D", "", match["clock"]) + (match["fraction"] or "")
    whole, point, _ = text.partition(".")
    value = float(text) if point else int(text)
    is_stamp = bool(match["clock"] or point) or value >= _SMALLEST_STAMP
    seconds = _seconds(value, len(whole)) if is_stamp else None
    in_whole_seconds = seconds is not None and not point and len(whole) in (6, 10)
    return NameNumber(value, is_stamp, seconds, in_whole_seconds)


def _seconds(value: float, digits: int) -> float | None:
    """Read a number as a time, by its length: HHMMSS or seconds since 1970, or either with ms."""
    if digits in (9, 13):
        value, digits = value / 1000, digits - 3
    if digits == 10:
        return value
    hours, minutes, seconds = value // 10_000, value // 100 % 100, value % 100
    if digits != 6 or hours >= 24 or minutes >= 60 or seconds >= 60:
        return None
    return 3600 * hours + 60 * minutes + seconds
