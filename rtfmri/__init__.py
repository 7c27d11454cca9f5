"""A real-time fMRI server. The names exported here are its public Python API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtfmri.net.client import Client, RequestError, StatMap

__all__ = ["Client", "RequestError", "StatMap"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that ``rtfmri --help`` does not wait for NumPy and ZeroMQ.
    if name in __all__:
        from rtfmri.net import client

        return getattr(client, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
