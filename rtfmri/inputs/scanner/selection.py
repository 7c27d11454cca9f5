"""Choosing series by what their headers say."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from rtfmri.inputs.scanner.volume_file import Found, Part, SeriesInfo, SeriesSkipped


@dataclass(frozen=True)
class Selection:
    """The study's ``[series]`` settings, and how NIfTI files are numbered."""

    numbers: tuple[int, ...] = ()
    description: str | None = None
    any_kind: bool = False
    part: Part = "magnitude"
    echo: int = 1
    corrected: bool = False
    by_arrival: bool = False

    @property
    def is_default(self) -> bool:
        return self == Selection(by_arrival=self.by_arrival)

    def objection(self, label: SeriesInfo) -> str | None:
        """Return why images are not wanted, or None if they are."""
        if self.numbers and label.number not in self.numbers:
            return "series.numbers does not list it"
        if self.description and not _matches(label.description, self.description):
            return "its description does not match series.description"
        if label.other_kind and not (self.any_kind or self.numbers):
            return f'it is {label.other_kind} (series.kind = "any" takes it)'
        if label.part != self.part:
            return f"it holds {label.part} images, and series.part is {self.part!r}"
        if label.echo != self.echo:
            return f"it is echo {label.echo}, and series.echo is {self.echo}"
        if self.corrected and not label.corrected:
            return "series.corrected asks for the scanner's corrected copy"
        return None

    def choose(self, found: list[Found]) -> Found:
        """Return the wanted images of a file. Raises `SeriesSkipped` if it has none."""
        for each in found:
            if self.objection(each.label) is None:
                return each
        label = found[0].label
        raise SeriesSkipped(str(self.objection(label)), label.key, label.number)


def _matches(description: str, pattern: str) -> bool:
    """Any part of the description may match. Brackets are common in names, so they are literal.

    >>> _matches("BOLD [run 2]", "bold*[run"), _matches("rest", "task")
    (True, False)
    """
    return fnmatchcase(description.casefold(), f"*{pattern.casefold().replace('[', '[[]')}*")
