"""Everything public, as plain data."""

import dataclasses
import inspect
import json

from typer.main import get_command

import bci_apps
import rtfmri
from rtfmri.cli import build_app
from rtfmri.study.schema.study import TABLES


def surface():
    """Return facts by name. A later release may add to them, and to the ends of their lists."""
    facts = {}
    for name, command in get_command(build_app()).commands.items():
        arguments = [each.name for each in command.params if each.opts[0][:2] != "--"]
        facts[f"command {name}"] = len(arguments)
        flags = (flag for each in command.params for flag in each.opts if flag[:2] == "--")
        facts |= {f"option {name} {flag}": True for flag in flags}
    for table, model in TABLES.items():
        for key, field in model.model_fields.items():
            default = "required" if field.is_required() else json.dumps(field.default)
            facts[f"setting {table}.{key}"] = default
    for package in (rtfmri, bci_apps):
        for name in package.__all__:
            facts |= _of_class(f"{package.__name__}.{name}", getattr(package, name))
    return facts


def _of_class(path, kind):
    facts = {f"name {path}": True}
    if dataclasses.is_dataclass(kind):
        facts |= {f"name {path}.{field.name}": True for field in dataclasses.fields(kind)}
    for name, member in vars(kind).items():
        if name[0] != "_" or (name == "__init__" and not dataclasses.is_dataclass(kind)):
            is_method = inspect.isfunction(member)
            facts[f"name {path}.{name}"] = not is_method or [*inspect.signature(member).parameters]
    return facts
