"""A real-time fMRI server: scanner files in; motion, feedback and activation maps out.

The server is run from the command line, with ``rtfmri serve``. The names exported here are the
public Python API, for the programs around it:

`Client`, `StatMap`, `RequestError`
    Receive a server's messages, fetch its maps and send it events.
`PluginRun`, `PluginVolume`
    What the server gives to an analysis of your own.

The subpackages are internal. Data flow from `inputs` through `processing` to `outputs`, which
`server` and `offline` put together. docs/architecture.md is the guide to them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtfmri.outputs.net.client import Client, RequestError, StatMap
    from rtfmri.processing.plugins.views import PluginRun, PluginVolume

__all__ = ["Client", "PluginRun", "PluginVolume", "RequestError", "StatMap"]

_MODULES = {
    "Client": "rtfmri.outputs.net.client",
    "RequestError": "rtfmri.outputs.net.client",
    "StatMap": "rtfmri.outputs.net.client",
    "PluginRun": "rtfmri.processing.plugins.views",
    "PluginVolume": "rtfmri.processing.plugins.views",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that ``rtfmri --help`` does not wait for NumPy and ZeroMQ.
    if name in _MODULES:
        return getattr(import_module(_MODULES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
