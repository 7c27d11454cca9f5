"""A real-time fMRI server. The names exported here are its public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtfmri.outputs.net.client import Client, RequestError, StatMap
    from rtfmri.processing.plugins.views import PluginRun, PluginVolume

__all__ = ["Client", "PluginRun", "PluginVolume", "RequestError", "StatMap"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that ``rtfmri --help`` does not wait for NumPy and ZeroMQ.
    if name in __all__:
        module = "processing.plugins.views" if name.startswith("Plugin") else "outputs.net.client"
        return getattr(import_module(f"rtfmri.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
