"""Loading entry points without running a lab's file that is named like one of our packages.

``calibration``, ``bci_apps`` and ``simulator`` are top-level packages with everyday names. Python
searches the working folder (under ``python -m``) and ``PYTHONPATH`` before what is installed, so a
lab's own ``calibration.py`` there would be imported in place of ours. Ours are told apart by where
they are: in a wheel, an editable install and a checkout alike, they lie beside ``rtfmri``.
"""

import runpy
import sys
from importlib.metadata import EntryPoint
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from rtfmri.core.errors import UserError

_ROOT = Path(__file__).parents[2]
_OWN_PACKAGES = ("calibration", "bci_apps", "simulator")
_LATER_IMPORTS = {"demo": ("calibration", "bci_apps")}
"""By the name of an entry point of ours, the other packages that it imports when it is called."""


class ShadowedPackageError(UserError):
    """Python finds somebody else's file or folder under the name of one of our packages."""

    def __init__(self, package: str, path: Path) -> None:
        super().__init__(
            f"{path} is in the way of rtfmri's own package {package!r}.\n"
            "Rename it, or take its folder out of PYTHONPATH.\n"
            "If you ran 'python -m rtfmri', run 'rtfmri' instead."
        )


def load_entry_point(entry: EntryPoint) -> Any:
    """Import and return what an entry point names, as ``entry.load()`` does.

    Raises
    ------
    ShadowedPackageError
        A `UserError`, if the entry point needs one of our packages and another module of that name
        comes first on Python's path. That module is not run. A folder without ``__init__.py``,
        such as one of data, is no obstacle.
    """
    package = entry.module.partition(".")[0]
    if package in _OWN_PACKAGES:
        for needed in (package, *_LATER_IMPORTS.get(entry.name, ())):
            _ensure_own(needed)
    return entry.load()


def module_command(module: str) -> list[str]:
    """Return the command that runs a module in a new process, as ``python -m`` does.

    The new process makes the checks of `load_entry_point` for all of our packages first. Add the
    module's arguments at the end.
    """
    # -P leaves out the working folder, but PYTHONPATH still applies.
    return [sys.executable, "-P", "-m", __name__, module]


def _run_module() -> None:
    module = sys.argv.pop(1)
    try:
        for package in _OWN_PACKAGES:
            _ensure_own(package)
    except ShadowedPackageError as error:
        sys.exit(f"Error: {error}")
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def _ensure_own(package: str) -> None:
    """Make sure that importing `package` gives ours, or raise `ShadowedPackageError`."""
    own_file = _ROOT / package / "__init__.py"
    spec = find_spec(package)  # For a top-level name, this runs no code.
    if spec is None:
        return  # The import will say that it is missing.
    if spec.origin is None:
        # A plain folder, taken for a namespace package. A wheel's package wins over those, but an
        # editable install is asked too late, and the folder's scripts would pass for our modules.
        _import_from_file(package, own_file)
        return
    found = Path(spec.origin)
    if found.resolve() != own_file.resolve():
        is_folder = spec.submodule_search_locations is not None
        raise ShadowedPackageError(package, found.parent if is_folder else found)


def _import_from_file(package: str, init_file: Path) -> None:
    spec = spec_from_file_location(package, init_file)
    assert spec is not None
    assert spec.loader is not None
    module = module_from_spec(spec)
    sys.modules[package] = module
    spec.loader.exec_module(module)


if __name__ == "__main__":
    _run_module()
