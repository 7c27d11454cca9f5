"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on import, for one signature, so that nothing can compile during a scan.

    Kernels assume finite input. They let go of the GIL, so requests are answered meanwhile.
    """
    return numba.njit(signature, cache=True, nogil=True, fastmath=True, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it."""
    return numba.njit(function, inline="always")
