"""The names of conditions: their one spelling, and how a table keeps them as text."""

import re
import unicodedata
from collections.abc import Iterable

MISSING_WORDS = frozenset(("NA", "NaN", "nan", "NAN", "<NA>", "#N/A", "#NA", "<missing>"))
"""What R, pandas, MATLAB and spreadsheets write for a missing value."""
AMBIGUOUS_WORDS = frozenset(("None", "null", "NULL"))
"""What Python and databases write for one. But conditions are called so too, as in "no reward"."""
_FORMULA = re.compile(r"[=@]|#[A-Z/0]+[!?]$|[+-](?!\d+$)")
"""How a cell begins that a spreadsheet would evaluate, or take for an error."""


def clean_name(name: str) -> str:
    """Give one spelling to names that look the same: in accents, spaces and invisible marks."""
    composed = unicodedata.normalize("NFC", name)
    visible = re.sub("[\u200b\0]", "", composed)
    return " ".join(visible.split())


def check_spelling(conditions: Iterable[str]) -> None:
    """Raise `ValueError` if two names differ only in letter case."""
    seen: dict[str, str] = {}
    for name in conditions:
        other = seen.setdefault(name.casefold(), name)
        if other != name:
            raise ValueError(
                f"the conditions {other!r} and {name!r} differ only in letter case. "
                "Spell them alike if they are one condition, and rename one if not"
            )


def escaped(name: str) -> str:
    """Put an apostrophe before a name that would be read as a formula or a missing value.

    >>> [escaped(name) for name in ("=1+1", "NA", "-1", "go")]
    ["'=1+1", "'NA", '-1', 'go']
    """
    return f"'{name}" if _needs_escape(name) else name


def unescaped(cell: str) -> str:
    """Undo `escaped`."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell) else cell


def _needs_escape(name: str) -> bool:
    bare = name.lstrip("'")
    return bare in MISSING_WORDS or bare in AMBIGUOUS_WORDS or _FORMULA.match(bare) is not None
