"""Writes settings.md from the study file's schema: ``python docs/make_settings.py``."""

import json
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from rtfmri.inputs.study.file import as_toml
from rtfmri.inputs.study.schema.study import TABLES

PAGE = Path(__file__).with_name("settings.md")
_HEAD = """# Settings

<!-- Written by make_settings.py from the schema. Change the schema, and run that again. -->

Every setting of a [study file](study.md), by table. `rtfmri init` writes the same as a file.
"""
_KINDS = {"string": "text", "integer": "whole number", "boolean": "true or false"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def page() -> str:
    lines = [_HEAD]
    for table, model in TABLES.items():
        lines += [f"## `[{table}]`", "", str(model.__doc__), ""]
        lines += ["| Setting | Takes | Default | Meaning |", "|---|---|---|---|"]
        schemas = model.model_json_schema()["properties"]
        for key, field in model.model_fields.items():
            cells = f"`{key}`", _takes(schemas[key]), _default(field), str(field.description)
            lines.append(f"| {' | '.join(cell.replace('|', '&#124;') for cell in cells)} |")
        lines.append("")
    return "\n".join(lines)


def _takes(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(_takes(each) for each in schema["anyOf"] if each["type"] != "null")
    if "enum" in schema or "const" in schema:
        return ", ".join(
            f"`{json.dumps(each)}`" for each in schema.get("enum") or [schema["const"]]
        )
    if schema["type"] == "array":
        count = schema.get("minItems") if schema.get("minItems") == schema.get("maxItems") else None
        return f"list{f' of {count}' if count else ''}: {_takes(schema['items'])}"
    if schema["type"] == "object":
        return "table"
    kind = schema.get("format") or _KINDS.get(schema["type"], schema["type"])
    bounds = [f"{sign} {schema[name]:g}" for name, sign in _BOUNDS.items() if name in schema]
    return " ".join([kind, ", ".join(bounds)]).strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, [], {}) else f"`{as_toml(field.default)}`"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
