"""Finding an app by its name, and making it with the user's options."""

import inspect
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from bci_apps.base import App
from rtfmri.core.entry_points import ShadowedPackageError, load_entry_point
from rtfmri.core.errors import UserError, cause, suggest

ARROWS = ("left", "right", "up", "down")


def make_app(name: str, options: Sequence[str] = ()) -> App:
    """Make the app that is registered under `name` in the entry-point group ``rtfmri.apps``.

    Each of `options` is ``KEY=VALUE``, for a keyword argument of its constructor. `UserError` is
    raised if there is no such app, it cannot be loaded, or an option or its controls are wrong.
    """
    entries = entry_points(group="rtfmri.apps")
    if name not in entries.names:
        raise UserError(f"There is no app {name!r}. {suggest(name, sorted(entries.names))}")
    try:
        app_class = load_entry_point(entries[name])
    except ShadowedPackageError:
        raise
    except Exception as error:
        raise UserError(f"The app {name!r} cannot be loaded: {cause(error)}.") from error
    if not (isinstance(app_class, type) and issubclass(app_class, App)):
        raise UserError(f"The app {name!r} is not a subclass of bci_apps.App.")
    app = app_class(**_parse_options(name, app_class, options))
    if unknown := sorted(set(app.controls) - set(ARROWS)):
        raise UserError(
            f"The app's controls name the key {unknown[0]!r}. {suggest(unknown[0], ARROWS)}"
        )
    if len(set(app.controls.values())) < len(app.controls):
        raise UserError(f"Each control needs a class of its own, unlike {dict(app.controls)}.")
    return app


def _parse_options(name: str, app_class: type[App], options: Sequence[str]) -> dict[str, Any]:
    """Convert ``--set`` options by the constructor's annotations, or else by its defaults."""
    parameters = {
        key: parameter
        for key, parameter in inspect.signature(app_class, eval_str=True).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    arguments = {}
    for option in options:
        key, separator, text = option.partition("=")
        if not separator:
            raise UserError(f"--set needs KEY=VALUE, not {option!r}.")
        if key not in parameters:
            advice = suggest(key, parameters) if parameters else "It has none."
            raise UserError(f"The app {name!r} has no option {key!r}. {advice}")
        annotation = parameters[key].annotation
        if annotation is inspect.Parameter.empty:
            default = parameters[key].default
            annotation = type(default) if isinstance(default, int | float) else str
        try:
            arguments[key] = TypeAdapter(annotation).validate_python(text)
        except PydanticUserError as error:
            raise UserError(
                f"The option {key} is a {annotation}, which --set cannot make."
            ) from error
        except ValidationError as error:
            rule = error.errors()[0]["msg"].removeprefix("Input ")
            raise UserError(f"The option {key} {rule}, but is {text!r}.") from error
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise UserError(f"The app {name!r} needs --set {key}=VALUE.")
    return arguments
