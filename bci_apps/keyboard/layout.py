"""Where the keyboard's keys are, on a grid of columns and rows, and what they type."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Cell = tuple[int, int]
"""A column and a row, from the top left."""

COLUMNS, ROWS = 7, 5
HOME: Cell = (3, 2)
STEPS = {"left": (-1, 0), "right": (1, 0), "up": (0, -1), "down": (0, 1)}
_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_WORD_COLUMNS = (range(2, 5), range(0, 2), range(5, 7))
"""The likeliest word is in the middle."""
WORDS = len(_WORD_COLUMNS)


@dataclass(frozen=True)
class Key:
    """One key. That of a word spans several columns."""

    kind: Literal["letter", "space", "delete", "word"]
    text: str
    columns: range
    row: int


def keys(words: Sequence[str]) -> tuple[Key, ...]:
    """Return the keys: the words on offer in the top row, then the alphabet, space and delete."""
    found = [
        Key("word", word, columns, 0) for word, columns in zip(words, _WORD_COLUMNS, strict=False)
    ]
    for place, letter in enumerate(_LETTERS):
        row, column = divmod(place, COLUMNS)
        found.append(Key("letter", letter, range(column, column + 1), row + 1))
    return (*found, Key("space", " ", range(5, 6), 4), Key("delete", "", range(6, 7), 4))


def key_at(cell: Cell, among: Sequence[Key]) -> Key | None:
    return next((key for key in among if key.row == cell[1] and cell[0] in key.columns), None)


def last_word(text: str) -> str:
    """Return the word that is being typed, which is empty after a space."""
    return text.rpartition(" ")[2]


def typed(text: str, key: Key) -> str:
    """Return the text after a key, other than delete.

    >>> typed("SAY HE", keys(["HELLO"])[0])
    'SAY HELLO '
    """
    if key.kind == "word":
        return f"{text.removesuffix(last_word(text))}{key.text} "
    return text + key.text
