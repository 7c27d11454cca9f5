"""Errors that a user can put right, which the command line shows without a traceback."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """A mistake in a setting, file or folder. The text names the cause and the next step."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or else lists them.

    >>> suggest("volums", ["skip", "volumes"])
    "Did you mean 'volumes'?"
    """
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"The choices are {', '.join(map(repr, by_folded.values()))}."


def cause(error: BaseException) -> str:
    """Describe an error without the path that an `OSError` carries, which may name a patient."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}"


def describe(error: BaseException) -> str:
    """Describe any error for a user: a `UserError` by its text, and any other by its `cause`."""
    return str(error) if isinstance(error, UserError) else cause(error)
