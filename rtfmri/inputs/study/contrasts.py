"""Turning contrast expressions, such as ``(house + scene) / 2 - face``, into weights.

The text is cut into tokens, in which a condition is its row of weights. `_sum`, `_product` and
`_factor` then evaluate them by recursive descent, taking each token from the end of the list.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.image import Floats
from rtfmri.core.limits import LONGEST_CONTRAST, MAX_CONTRAST_ROWS, MAX_NESTING
from rtfmri.inputs.study.condition_names import clean_name

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?(?![\w.])")
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_LARGEST_NUMBER = 1e9
_DASHES = "\u2212\u2013\u2014"  # What word processors make of a minus.
_OPERATORS = f"+-*/();{_DASHES}"

_Value = float | Floats
"""A number, or (conditions,) weights."""
_Token = str | _Value
"""An operator or a value."""


def resolve_contrasts(
    expressions: Mapping[str, str], conditions: Sequence[str]
) -> dict[str, Floats]:
    """Return (rows, conditions) weights by name: by default, each condition against baseline."""
    if not expressions:
        identity = np.eye(len(conditions))
        return {name: identity[[n]] for n, name in enumerate(conditions)}
    if sum(1 + text.count(";") for text in expressions.values()) > MAX_CONTRAST_ROWS:
        raise UserError(
            f"There are more than {MAX_CONTRAST_ROWS} contrasts, or rows of F contrasts."
        )
    contrasts: dict[str, Floats] = {}
    for given_name, expression in expressions.items():
        name = clean_name(given_name)
        if not name or name.casefold() in map(str.casefold, contrasts):
            raise UserError(f"Each contrast needs a name of its own; {given_name!r} is not one.")
        try:
            contrasts[name] = parse_contrast(expression, conditions)
        except ValueError as error:
            shown = expression if len(expression) <= 200 else f"{expression[:60]}..."
            raise UserError(f"Cannot use the contrast {name} = {shown!r}: {error}") from error
    return contrasts


def check_one_row(contrasts: Mapping[str, Floats], setting: str) -> None:
    """Refuse F contrasts, which only the method 'glm' can test. `setting` chooses the method."""
    for name, weights in contrasts.items():
        if len(weights) > 1:
            raise UserError(f"{name!r} is an F contrast, for which {setting} must be 'glm'.")


def parse_contrast(expression: str, conditions: Sequence[str]) -> Floats:
    """Return independent rows of weights. Semicolons separate the rows of an F contrast.

    A name may hold any character: the longest name that fits is taken, and quotes settle doubt.

    >>> parse_contrast("no-go - 2 * go", ["go", "no-go"])
    array([[-2.,  1.]])
    """
    if len(expression) > LONGEST_CONTRAST:
        raise ValueError(f"it is longer than {LONGEST_CONTRAST:,} characters.")
    tokens = _tokens(clean_name(expression), conditions)
    _check_nesting(tokens)
    tokens.reverse()
    rows: list[Floats] = []
    while True:
        with np.errstate(all="ignore"):
            row = _sum(tokens)
        if tokens and not _take(tokens, ";"):
            raise ValueError("an operator is missing, or a bracket is not opened.")
        if isinstance(row, float) or not row.any():
            raise ValueError("it gives no weight to any condition.")
        if not 1 / _LARGEST_NUMBER**2 <= np.abs(row).max() <= _LARGEST_NUMBER**2:
            raise ValueError("its weights are too large or too small.")
        if np.linalg.matrix_rank(np.array([*rows, row])) > len(rows):
            rows.append(row)
        if not tokens:
            return np.array(rows)


def _tokens(text: str, conditions: Sequence[str]) -> list[_Token]:
    """Cut an expression into operators, numbers and conditions, whatever their letter case."""
    identity = np.eye(len(conditions))
    weights = {name.lower(): identity[n] for n, name in enumerate(conditions)}
    longest_first = "|".join(map(re.escape, sorted(weights, key=len, reverse=True)))
    names = re.compile(rf"({longest_first})(?=\s*([{re.escape(_OPERATORS)}]|$))")
    tokens: list[_Token] = []
    text = text.lower()
    while text := text.lstrip():
        name = names.match(text)
        number = _NUMBER.match(text)
        quoted = _QUOTED.match(text)
        if name and number and name[0] == number[0]:
            # A condition called "2": it is a number only as a factor or a divisor.
            is_divisor = bool(tokens) and isinstance(tokens[-1], str) and tokens[-1] == "/"
            is_factor = text[name.end() :].lstrip().startswith("*")
            if is_divisor or is_factor:
                name = None
        if name:
            tokens.append(weights[name[0]])
            text = text[name.end() :]
        elif quoted and quoted[2] in weights:
            tokens.append(weights[quoted[2]])
            text = text[quoted.end() :]
        elif number:
            value = float(number[0])
            if value > _LARGEST_NUMBER:
                raise ValueError(f"the number {number[0]} is too large.")
            tokens.append(value)
            text = text[number.end() :]
        elif text[0] in _OPERATORS:
            tokens.append("-" if text[0] in _DASHES else text[0])
            text = text[1:]
        else:
            word = quoted[2] if quoted else re.split(f"[{re.escape(_OPERATORS)}]", text)[0].strip()
            if ">" in word:
                raise ValueError("write a comparison as a difference, such as 'a - b' for a > b.")
            raise ValueError(f"the events have no condition {word!r}. {suggest(word, conditions)}")
    return tokens


def _check_nesting(tokens: list[_Token]) -> None:
    depth = 0
    for token in tokens:
        if isinstance(token, str):
            depth += (token == "(") - (token == ")")
            if depth > MAX_NESTING:
                raise ValueError(f"its brackets are nested more than {MAX_NESTING} deep.")


def _take(tokens: list[_Token], operators: str) -> str | None:
    """Remove and return the next token, the last in the list, if it is one of `operators`."""
    if tokens and isinstance(token := tokens[-1], str) and token in operators:
        tokens.pop()
        return token
    return None


def _sum(tokens: list[_Token]) -> _Value:
    total = _product(tokens)
    while operator := _take(tokens, "+-"):
        term = _product(tokens)
        if isinstance(term, float) != isinstance(total, float):
            raise ValueError("a number cannot be added to a condition.")
        total = total + term if operator == "+" else total - term
    return total


def _product(tokens: list[_Token]) -> _Value:
    product = _factor(tokens)
    while operator := _take(tokens, "*/"):
        factor = _factor(tokens)
        if operator == "*" and (isinstance(product, float) or isinstance(factor, float)):
            product = product * factor
        elif operator == "/" and isinstance(factor, float) and factor != 0:
            product = product / factor
        else:
            raise ValueError("conditions can be multiplied or divided only by non-zero numbers.")
    return product


def _factor(tokens: list[_Token]) -> _Value:
    sign = 1.0
    while operator := _take(tokens, "+-"):
        sign = sign if operator == "+" else -sign
    if _take(tokens, "("):
        inner = _sum(tokens)
        if not _take(tokens, ")"):
            raise ValueError("a bracket is not closed.")
        return inner * sign
    if not tokens or isinstance(token := tokens.pop(), str):
        raise ValueError("a condition or number is missing.")
    return token * sign
