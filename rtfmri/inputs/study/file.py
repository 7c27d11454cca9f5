"""Study files: reading and checking one, and the template that ``rtfmri init`` writes."""

import json
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.text_files import read_text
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


def read_settings(path: Path) -> RawSettings:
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
    if isinstance(rois := settings.get("rois"), dict):  # A file alone may stand for an ROI's table.
        rois |= {name: {"mask": roi} for name, roi in rois.items() if isinstance(roi, str)}

    def located(name: str, value: object) -> object:
        if not isinstance(value, str):
            return [located(name, each) for each in value] if isinstance(value, list) else value
        if not value.strip() or not value.replace("\xa0", " ").isprintable():
            raise UserError(
                f"In {what}, {name} is not a path: {value!r}. "
                "Put a path with backslashes in single quotes: 'C:\\export'."
            )
        return path.parent / Path(value).expanduser()

    for name, table, key in path_settings(settings):
        table[key] = located(name, table[key])
    return settings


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
    """Return the study, or raise one error that lists every mistake."""
    try:
        return StudySettings.model_validate(settings)
    except ValidationError as error:
        raise UserError("\n".join(map(_explain, error.errors()))) from error


def _explain(problem: Mapping[str, Any]) -> str:
    place = tuple(str(part) for part in problem["loc"] if part != "[key]")
    name = ".".join(place)
    table = place[: 1 if place and place[0] in SECTIONS else 2]
    model = model_of(table)
    if problem["type"] == "extra_forbidden":
        return f"Unknown setting {name!r}. {_nearest(place)}"
    if name == "version":
        return f"This rtfmri reads study files of version 1, not {problem['input']!r}."
    if problem["type"] == "value_error":
        where = f" in [{'.'.join(table)}]" if table[1:] else ""
        text = f"Wrong settings{where}: {problem['ctx']['error']}"
        return text if text.endswith((".", "?")) else f"{text}."
    if place == table or model is None:
        inner = f"{name}.NAME" if place == table[:1] and name in (*NAMED, "bridges") else name
        return f"{name!r} must be a table: write [{inner}] with its settings below."
    description = model.model_fields[place[len(table)]].description
    if problem["type"] == "missing":
        return f"The setting {name} is missing. ({description})"
    rule = _RULES.get(problem["type"], problem["msg"])
    rule = rule.removeprefix("Input ").removeprefix("String ").removeprefix("List ")
    given = problem["input"].name if isinstance(problem["input"], Path) else problem["input"]
    return f"The setting {name} {rule}, but is {given!r}. ({description})"


def _nearest(place: tuple[str, ...]) -> str:
    """Suggest a setting: one that begins the same way in any table, else one spelled alike."""
    word, table = place[-1].casefold(), place[:-1]
    if table == ("bridges",):
        return suggest(word, BRIDGES)
    own = model_of(table)
    tables = ({".".join(table): own} if own else {}) | ({} if table[1:] else SECTIONS)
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
        lines += ["", "", f"{'' if table in SECTIONS else '# '}[{table}]  # {model.__doc__}"]
        for key, field in model.model_fields.items():
            value = field.examples[0] if field.examples else field.default
            comment = textwrap.wrap(str(field.description), 96)
            lines += ["", *(f"## {line}" for line in comment), f"# {key} = {as_toml(value)}"]
    return "\n".join(lines) + "\n"


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
