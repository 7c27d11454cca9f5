"""Reading, checking and writing study files."""

import json
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rtfmri.errors import UserError, suggest
from rtfmri.study.schema import PATH_SETTINGS, SECTIONS, Study
from rtfmri.textfile import read_text

Settings = dict[str, Any]
"""Tables of settings as TOML gives them, not yet checked."""


def read_settings(path: Path) -> Settings:
    """Parse a study file. Paths in it count from its own folder."""
    what = f"the study file {path}"
    text = read_text(path, what)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " Use straight quotes, not curly ones."
        elif "\\" in text:
            hint = " Put a path with backslashes in single quotes: 'C:\\export'."
        raise UserError(f"Cannot read {what} as TOML: {error}.{hint}") from error
    for section, key in PATH_SETTINGS:
        table = settings.get(section)
        if isinstance(table, dict) and isinstance(value := table.get(key), str):
            if not value.strip() or not value.replace("\xa0", " ").isprintable():
                raise UserError(
                    f"In {what}, {section}.{key} is not a path: {value!r}. "
                    "Put a path with backslashes in single quotes: 'C:\\export'."
                )
            table[key] = path.parent / Path(value).expanduser()
    return settings


def merge(*layers: Settings) -> Settings:
    """Lay settings over one another, key by key; the last wins."""
    merged: Settings = {}
    for layer in layers:
        for name, value in layer.items():
            below = merged.get(name)
            both_tables = isinstance(below, dict) and isinstance(value, dict)
            merged[name] = below | value if both_tables else value
    return merged


def validate(settings: Settings) -> Study:
    """Return the study, or raise one error that lists every mistake."""
    try:
        return Study.model_validate(settings)
    except ValidationError as error:
        raise UserError("\n".join(map(_explain, error.errors()))) from error


def _explain(problem: Mapping[str, Any]) -> str:
    place = [str(part) for part in problem["loc"]]
    name = ".".join(place)
    if problem["type"] == "extra_forbidden":
        return f"Unknown setting {name!r}. {_nearest(place)}"
    if name == "version":
        return f"This rtfmri reads study files of version 1, not {problem['input']!r}."
    if problem["type"] == "value_error":
        return f"Wrong settings: {problem['ctx']['error']}."
    if problem["type"] == "model_type":
        return f"{name!r} must be a table: write [{name}] with its settings below."
    rule = "should be a path in quotes" if problem["type"] == "path_type" else problem["msg"]
    rule = rule.removeprefix("Input ").removeprefix("String ")
    description = SECTIONS[place[0]].model_fields[place[1]].description
    return f"The setting {name} {rule}, but is {problem['input']!r}. ({description})"


def _nearest(place: list[str]) -> str:
    """Suggest a setting: one that begins the same way in any table, else one spelled alike."""
    word = place[-1].casefold()
    everywhere = [(section, key) for section in SECTIONS for key in SECTIONS[section].model_fields]
    for section, key in sorted(everywhere, key=lambda pair: pair[0] != place[0]):
        if key == word or key.startswith(f"{word}_"):
            return f"Did you mean {key!r} under [{section}]?"
    return suggest(word, SECTIONS[place[0]].model_fields if place[1:] else Study.model_fields)


def template() -> str:
    """Return a study file with every setting explained and commented out."""
    lines = [
        "# An rtfmri study. Remove the '# ' before a setting to use it.",
        "# Paths count from the folder of this file.",
        "version = 1",
    ]
    for section, model in SECTIONS.items():
        lines += ["", "", f"[{section}]  # {model.__doc__}"]
        for key, field in model.model_fields.items():
            value = field.examples[0] if field.examples else field.default
            comment = textwrap.wrap(str(field.description), 96)
            lines += ["", *(f"## {line}" for line in comment), f"# {key} = {_toml(value)}"]
    return "\n".join(lines) + "\n"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
