"""Choosing which series are runs: by their headers, and between a run and its corrected copy."""

import math
from dataclasses import dataclass
from fnmatch import fnmatchcase

from rtfmri.core.image import Series
from rtfmri.core.results import Alert, Notify
from rtfmri.inputs.scanner.alerts import refusal
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S, ArrivedVolume
from rtfmri.inputs.scanner.volume_file import ImageGroup, Part, SeriesInfo, SeriesSkipped, remember

MOCO_COPY = "it is the scanner's corrected copy (series.corrected = true takes it)"
"""Why a motion-corrected series is skipped."""
_WAIT_FOR_ORIGINAL_S = 1.5


@dataclass(frozen=True)
class Selection:
    """Which series to take: the study's ``[series]`` settings, and how NIfTI files are numbered."""

    numbers: tuple[int, ...] = ()
    """If any are given, only these series are taken, of whatever kind."""
    description: str | None = None
    """A pattern with ``*`` and ``?`` that some part of the series description must match."""
    any_kind: bool = False
    """Whether to take series that do not look functional too."""
    part: Part = "magnitude"
    echo: int = 1
    corrected: bool = False
    """Whether to take the scanner's motion-corrected copy in place of the original."""
    by_arrival: bool = False
    """Whether NIfTI files are numbered as they come, and not by their names."""

    @property
    def is_default(self) -> bool:
        """Whether the study says nothing about which series to take."""
        return self == Selection(by_arrival=self.by_arrival)

    def objection(self, info: SeriesInfo) -> str | None:
        """Return why images are not wanted, or None if they are."""
        if self.numbers and info.number not in self.numbers:
            return "series.numbers does not list it"
        if self.description and not _matches(info.description, self.description):
            return "its description does not match series.description"
        if info.other_kind and not (self.any_kind or self.numbers):
            return f'it is {info.other_kind} (series.kind = "any" takes it)'
        if info.part != self.part:
            return f"it holds {info.part} images, and series.part is {self.part!r}"
        if info.echo != self.echo:
            return f"it is echo {info.echo}, and series.echo is {self.echo}"
        if self.corrected and not info.corrected:
            return "series.corrected asks for the scanner's corrected copy"
        return None

    def choose(self, groups: list[ImageGroup]) -> ImageGroup:
        """Return the wanted images of a file. Raises `SeriesSkipped` if it has none."""
        for group in groups:
            if self.objection(group.info) is None:
                return group
        info = groups[0].info
        raise SeriesSkipped(str(self.objection(info)), info.key, info.number)


def _matches(description: str, pattern: str) -> bool:
    """Tell whether any part of a description matches a pattern, in any letter case.

    >>> _matches("BOLD [run 2]", "bold*[run"), _matches("rest", "task")
    (True, False)
    """
    escaped = pattern.casefold().replace("[", "[[]")  # Brackets are common in names.
    return fnmatchcase(description.casefold(), f"*{escaped}*")


class MocoSeriesFilter:
    """Leaves out the scanner's motion-corrected copy of a live run, unless it is all that comes.

    A copy may overtake its original, so one whose original has not been seen is `held` for a while.
    """

    def __init__(self, send: Notify) -> None:
        self._send = send
        self._original: Series | None = None
        self._original_noticed = -math.inf
        self._is_taken: dict[str, bool] = {}
        """What has been decided about each corrected series, by its key."""
        self.held: list[ArrivedVolume] = []

    def note(self, series: Series, now: float) -> None:
        """Take note of a series that is a run."""
        if series.scanner_corrected:
            remember(self._is_taken, series.key, True)
        else:
            self._original = series
            self._original_noticed = now

    def admits(self, arrival: ArrivedVolume) -> bool:
        """Tell whether to use a volume now. If not, it is dropped, or held for `release`."""
        series = arrival.volume.series
        if not series.scanner_corrected:
            self.note(series, arrival.noticed)
            while self.held:
                self._skip(self.held.pop().volume.series)
            return True
        if self._has_original(arrival):
            self._skip(series)
        elif series.key not in self._is_taken:
            self.held.append(arrival)
        return self._is_taken.get(series.key, False)

    def release(self, now: float = math.inf) -> list[ArrivedVolume]:
        """Return the volumes whose original has not come in time."""
        if not self.held or now - self.held[0].noticed < _WAIT_FOR_ORIGINAL_S:
            return []
        released, self.held = self.held, []
        for arrival in released:
            self.note(arrival.volume.series, arrival.noticed)
        text = "Only the scanner's motion-corrected copy of this run is coming, so it is used."
        self._send(Alert("info", "corrected_only", text))
        return released

    def _has_original(self, copy: ArrivedVolume) -> bool:
        """Tell whether a copy is numbered next to the latest original, or comes while that runs."""
        if (original := self._original) is None:
            return False
        step = (copy.volume.series.number or 0) - (original.number or 0)
        silent_s = copy.noticed - self._original_noticed
        return step in (0, 1) or silent_s < 2 * (original.tr_s or TYPICAL_TR_S)

    def _skip(self, series: Series) -> None:
        already_skipped = self._is_taken.get(series.key) is False
        if not already_skipped:
            self._send(refusal(SeriesSkipped(MOCO_COPY, series.key, series.number), "a file"))
        remember(self._is_taken, series.key, False)
