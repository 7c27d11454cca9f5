"""The child process that loads a plug-in and calls it.

A plug-in is a lab's own code, so it runs apart from the server, which it can then neither crash nor
stall. `rtfmri.processing.plugins.host` starts this module and sends it requests. Each gets one
reply, with either ``data`` or an ``error`` in words.
"""

import importlib.machinery
import importlib.util
import inspect
import json
import os
import sys
import traceback
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from rtfmri.core.errors import UserError, cause, suggest
from rtfmri.core.text_files import read_text
from rtfmri.core.worker import Packet, Parent
from rtfmri.processing.plugins.views import PluginRun, PluginVolume

_GROUP = "rtfmri.analyses"
_LARGEST_RESULT_BYTES = 65_536
_LARGEST_NUMBER = 1e100


class PluginRuntime:
    """Holds the plug-in's class and object. Each public method answers the request of its name."""

    def __init__(self) -> None:
        self.source: str | None = None
        """The file in which the plug-in's class is written."""

    def load(self, request: Packet) -> None:
        """Import the plug-in's class, from a file or an entry point, and make its first object."""
        fields = request.fields
        if fields["file"] is None:
            self._class = _installed_class(fields["entry_point"])
            self.source = getattr(sys.modules.get(self._class.__module__), "__file__", None)
        else:
            path = Path(fields["file"]).absolute()
            self.source = str(path)
            self._class = _class_in_file(path, fields["class_name"])
        if not callable(getattr(self._class, "step", None)):
            raise UserError("it must be a class with a method step(self, volume)")
        self._options = fields["options"]
        self.renew(request)

    def renew(self, request: Packet) -> None:
        """Make the object for the next run, so that its first volume need not wait for that."""
        self._plugin = self._class(**self._options)

    def start(self, request: Packet) -> None:
        fields = request.fields
        self._shape = fields["shape"]
        reference, mask, *rois = map(self._image, request.blobs)
        if hasattr(self._plugin, "start"):
            self._plugin.start(
                PluginRun(
                    tr_s=fields["tr_s"],
                    affine=np.array(fields["affine"]),
                    reference=reference,
                    mask=mask > 0,
                    rois=dict(zip(fields["rois"], rois, strict=True)),
                    events=fields["events"],
                )
            )

    def step(self, request: Packet) -> object:
        fields = request.fields
        realigned, smoothed = map(self._image, request.blobs)
        return self._plugin.step(
            PluginVolume(
                index=fields["index"],
                condition=fields["condition"],
                motion=np.array(fields["motion"]),
                realigned=realigned,
                smoothed=smoothed,
            )
        )

    def end(self, request: Packet) -> object:
        return self._plugin.end() if hasattr(self._plugin, "end") else None

    def _image(self, content: bytes) -> np.ndarray:
        return np.frombuffer(bytearray(content), np.float32).reshape(self._shape, order="F")


def _installed_class(name: str) -> Any:
    """Return the class that an installed package registers under `name`."""
    entries = {}
    for entry in entry_points(group=_GROUP):
        # Our own trainer is in the group too, but is no plug-in.
        if entry.dist is None or entry.dist.name != "rtfmri":
            entries[entry.name] = entry
    if name not in entries:
        advice = suggest(name, entries) if entries else "Install its package beside rtfmri."
        raise UserError(f"no installed package has {name!r} in the group {_GROUP!r}. {advice}")
    return entries[name].load()


def _class_in_file(path: Path, class_name: str | None) -> Any:
    """Run a file as a module, and return the class named, or else its only one with ``step``."""
    code = compile(read_text(path, f"its file {path.name!r}"), path, "exec", dont_inherit=True)
    # Under its own name, processes that it starts can import it too.
    name = "rtfmri_plugin" if path.stem in sys.modules else path.stem
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    module.__file__ = str(path)
    sys.modules[name] = module
    sys.path.insert(0, str(path.parent))
    os.chdir(path.parent)
    exec(code, vars(module))

    classes = {key: each for key, each in vars(module).items() if inspect.isclass(each)}
    candidates = [
        key
        for key, each in classes.items()
        if each.__module__ == module.__name__ and hasattr(each, "step")
    ]
    if class_name is not None:
        if class_name not in classes:
            advice = suggest(class_name, candidates) if candidates else ""
            raise UserError(f"its file has no class {class_name!r}. {advice}")
        return classes[class_name]
    if not candidates:
        raise UserError("its file has no class with a method step(self, volume)")
    if len(candidates) > 1:
        raise UserError(
            f"its file has the classes {', '.join(candidates)}: choose one with class_name"
        )
    return classes[candidates[0]]


def _message_data(result: object) -> dict[str, Any] | None:
    """Turn what a plug-in returned into the ``data`` of an ``analysis`` message."""
    if result is None:
        return None
    plain = _to_json(result)
    if not isinstance(plain, dict | int | float | None):
        raise UserError(
            f"it must return a number, a dictionary or None, not a {type(plain).__name__}"
        )
    if len(json.dumps(plain)) > _LARGEST_RESULT_BYTES:
        raise UserError(f"it returned more than {_LARGEST_RESULT_BYTES:,} bytes of JSON")
    return plain if isinstance(plain, dict) else {"value": plain}


def _to_json(value: Any) -> Any:
    """Return what strict JSON can hold. A number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):  # A model's prediction is an array of one.
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_to_json, value))
    if not isinstance(value, str | int | float | None):
        raise UserError(f"it returned a {type(value).__name__}, which JSON cannot hold")
    if isinstance(value, int | float) and not abs(value) < _LARGEST_NUMBER:  # NaN too.
        return None
    return value


def _explain(error: BaseException, source: str | None) -> str:
    """Name the error and the plug-in's own line. Its folder may name a patient, and is left out."""
    if isinstance(error, UserError):
        return str(error)
    lines = [each for each in traceback.extract_tb(error.__traceback__) if each.filename == source]
    where = f" (line {lines[-1].lineno} of {Path(lines[-1].filename).name})" if lines else ""
    return f"{cause(error)}{where}"


def main() -> None:
    parent = Parent()
    runtime = PluginRuntime()
    for request in parent:
        try:
            method = getattr(runtime, request.fields["call"])
            parent.send({"data": _message_data(method(request))})
        except (Exception, SystemExit) as error:
            parent.send({"error": _explain(error, runtime.source)})


if __name__ == "__main__":
    main()
