"""Study files: reading and checking one, and the template that ``rtfmri init`` writes."""

import json
import re
import reprlib
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.limits import MAX_NESTING, MAX_STUDY_FILE_BYTES
from rtfmri.core.text_files import is_nested_deeper, read_text
from rtfmri.inputs.study.schema.bridges import BRIDGES
from rtfmri.inputs.study.schema.study import (
    NAMED,
    SECTIONS,
    TABLES,
    StudySettings,
    model_of,
    path_settings,
)

RawSettings = dict[str, Any]
"""Tables of settings as TOML gives them, not yet checked."""

_RULES = {
    "path_type": "should be a path in quotes",
    "list_type": "should be a list in square brackets",
}
_MOST_EXPLAINED = 20
_KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY}[ \t]*+){{{MAX_NESTING}}}")
"""The parser needs memory by the square of such a key's length."""
_COMMENT_LINE = re.compile(r"""^[ \t]*+#[^"'\n]*+$""", re.MULTILINE)
"""With a quote in it, the line could be the end of a long string, and go on with a key."""


def read_settings(path: Path) -> RawSettings:
    """Parse a study file. Paths in it count from its own folder."""
    what = f"the study file {path}"
    settings = _parse(read_text(path, what, MAX_STUDY_FILE_BYTES), what)
    rois = settings.get("rois")
    if isinstance(rois, dict):  # A file alone may stand for an ROI's table.
        rois |= {name: {"mask": roi} for name, roi in rois.items() if isinstance(roi, str)}

    def resolved(name: str, value: object) -> object:
        if isinstance(value, list):
            return [resolved(name, each) for each in value]
        if not isinstance(value, str):
            return value  # `validate` will refuse it.
        if not value.strip() or not value.replace("\xa0", " ").isprintable():
            raise UserError(
                f"In {what}, {name} is not a path: {value!r}. "
                "Put a path with backslashes in single quotes: 'C:\\export'."
            )
        try:
            return path.parent / Path(value).expanduser()
        except RuntimeError:  # It begins with "~", and no user has that name.
            return path.parent / value

    for name, table, key in path_settings(settings):
        table[key] = resolved(name, table[key])
    return settings


def _parse(text: str, what: str) -> RawSettings:
    too_deep = f"Cannot read {what}: it is nested more than {MAX_NESTING} deep."
    too_large = f"Cannot read {what}: it holds a whole number of more than 64 bits."
    if _LONG_DOTTED_KEY.search(_COMMENT_LINE.sub("", text)):
        raise UserError(too_deep)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " Use straight quotes, not curly ones."
        elif "\\" in text:
            hint = " Put a path with backslashes in single quotes: 'C:\\export'."
        raise UserError(f"Cannot read {what} as TOML: {error}.{hint}") from error
    except RecursionError as error:
        raise UserError(too_deep) from error
    except ValueError as error:  # Python converts no more than some thousands of digits.
        raise UserError(too_large) from error
    if is_nested_deeper(settings, MAX_NESTING):
        raise UserError(too_deep)
    if any(number.bit_length() > 64 for number in _integers(settings)):
        raise UserError(too_large)
    return settings


def _integers(value: object) -> Iterator[int]:
    if isinstance(value, int):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _integers(item)


def merge(*layers: RawSettings) -> RawSettings:
    """Lay settings over one another, key by key; the last wins."""
    merged: RawSettings = {}
    for layer in layers:
        for name, value in layer.items():
            below = merged.get(name)
            both_tables = isinstance(below, dict) and isinstance(value, dict)
            merged[name] = below | value if both_tables else value
    return merged


def validate(settings: RawSettings) -> StudySettings:
    """Check raw settings against the schema, or raise one `UserError` that lists each mistake."""
    try:
        return StudySettings.model_validate(settings)
    except ValidationError as error:
        problems = error.errors()
        lines = [_explain(problem) for problem in problems[:_MOST_EXPLAINED]]
        if len(problems) > len(lines):
            lines.append(f"There are {len(problems) - len(lines):,} more mistakes.")
        raise UserError("\n".join(lines)) from error


def _explain(problem: Mapping[str, Any]) -> str:
    """Put one of pydantic's errors in the terms of a study file."""
    place = tuple(str(part) for part in problem["loc"] if part != "[key]")
    name = ".".join(place)
    in_section = bool(place) and place[0] in SECTIONS
    table = place[:1] if in_section else place[:2]  # Such as [glm], or else [rois.motor].
    model = model_of(table)
    if problem["type"] == "extra_forbidden":
        return f"Unknown setting {name!r}. {_suggest_setting(place)}"
    if name == "version":
        return f"This rtfmri reads study files of version 1, not {problem['input']!r}."
    if problem["type"] == "value_error":
        where = f" in [{'.'.join(table)}]" if len(table) > 1 else ""
        text = f"Wrong settings{where}: {problem['ctx']['error']}"
        return text if text.endswith((".", "?")) else f"{text}."
    if place == table or model is None:
        holds_tables = name in NAMED or name == "bridges"
        inner = f"{name}.NAME" if holds_tables else name
        return f"{name!r} must be a table: write [{inner}] with its settings below."
    description = model.model_fields[place[len(table)]].description
    if problem["type"] == "missing":
        return f"The setting {name} is missing. ({description})"
    rule = _RULES.get(problem["type"], problem["msg"])
    rule = rule.removeprefix("Input ").removeprefix("String ").removeprefix("List ")
    given = problem["input"].name if isinstance(problem["input"], Path) else problem["input"]
    shown = repr(given) if len(repr(given)) <= 200 else reprlib.repr(given)
    return f"The setting {name} {rule}, but is {shown}. ({description})"


def _suggest_setting(place: tuple[str, ...]) -> str:
    """Suggest a setting: one that begins the same way in any table, else one spelled alike."""
    word, table = place[-1].casefold(), place[:-1]
    if table == ("bridges",):
        return suggest(word, BRIDGES)
    own = model_of(table)
    tables = {}
    if own:
        tables[".".join(table)] = own
    if len(table) <= 1:
        tables |= SECTIONS
    for name, model in tables.items():
        for key in model.model_fields:
            if key == word or key.startswith(f"{word}_"):
                return f"Did you mean {key!r} under [{name}]?"
    return suggest(word, (own or StudySettings).model_fields)


def template() -> str:
    """Return a study file with every setting explained and commented out."""
    lines = [
        "# An rtfmri study. Remove the '# ' before a setting, and before its table, to use it.",
        "# Paths count from the folder of this file.",
        "version = 1",
    ]
    for table, model in TABLES.items():
        heading = f"[{table}]  # {model.__doc__}"
        if table not in SECTIONS:  # Even an empty table would make an ROI, or switch a bridge on.
            heading = f"# {heading}"
        lines += ["", "", heading]
        for key, field in model.model_fields.items():
            value = field.examples[0] if field.examples else field.default
            lines.append("")
            lines += [f"## {line}" for line in textwrap.wrap(str(field.description), 96)]
            lines.append(f"# {key} = {as_toml(value)}")
    return "\n".join(lines) + "\n"


def as_toml(value: object) -> str:
    """Return a setting's value as it is written in a study file."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
