"""The study file that ``rtfmri init`` writes."""

import json
import textwrap

from rtfmri.inputs.study.schema.study import SECTIONS, TABLES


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
