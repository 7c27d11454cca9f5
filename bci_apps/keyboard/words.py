"""Word completion for the keyboard, from a language's commonest words and a lab's own list."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from spellchecker import SpellChecker

from rtfmri.core.errors import UserError
from rtfmri.core.text_files import read_text
from rtfmri.inputs.study.condition_names import clean_name

_VOCABULARY_SIZE = 20_000
_LONGEST = 40
_RUDE = re.compile(
    r"fuck|shit|cunt|nigg|bitch|fag|whore|slut|bastard|pussy|retard|^(ass|dick|cock)(hole|head|sucker)?e?s?$"
)
"""The dictionary comes from film subtitles. These can be typed, but are never offered."""


class Completer:
    """Offers the first of `words` that begin with what is typed, whatever their accents."""

    def __init__(self, words: Iterable[str]) -> None:
        self._by_start: dict[str, list[str]] = defaultdict(list)
        for word in dict.fromkeys(word.upper() for word in words):
            plain = _without_accents(word)
            for length in range(len(plain)):
                self._by_start[plain[:length]].append(word)

    def offer(self, start: str, count: int) -> list[str]:
        """Return up to `count` words that begin with `start`.

        Words that were on offer for a shorter start make way: the person passed them over.

        >>> Completer(["help", "hello", "here"]).offer("H", 1)
        ['HELLO']
        """
        passed: list[str] = []
        offered: list[str] = []
        for length in range(len(start) + 1):
            passed += offered
            fitting = self._by_start.get(_without_accents(start[:length]), [])
            commonest = fitting[: count + len(passed)]
            offered = sorted(commonest, key=lambda word: word in passed)[:count]
        return offered


@cache
def common_words(language: str) -> list[str]:
    """Return a language's words, the commonest first."""
    if language not in SpellChecker.languages():
        known = ", ".join(sorted(SpellChecker.languages()))
        raise UserError(f"There is no dictionary for {language!r}. There are: {known}.")
    ranked = Counter(SpellChecker(language).word_frequency.dictionary).most_common(_VOCABULARY_SIZE)
    return [word for word, _ in ranked if word.isalpha() and not _RUDE.search(word)]


def read_words(path: Path) -> list[str]:
    """Read one word or phrase from each line. Lines that begin with ``#`` are comments."""
    what = f"the word list {path}"
    lines = (clean_name(line).strip(",;\"' ") for line in read_text(path, what).split("\n"))
    words = [line for line in lines if line and not line.startswith("#")]
    if not words:
        raise UserError(f"Cannot use {what}: it has no words.")
    for word in words:
        if len(word) > _LONGEST:
            raise UserError(
                f"Cannot use {what}: {word[:_LONGEST]!r}... is too long. Put one word on each line."
            )
    return words


def _without_accents(word: str) -> str:
    if word.isascii():
        return word
    return "".join(c for c in unicodedata.normalize("NFD", word) if not unicodedata.combining(c))
