"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Without its run-time library, Numba refuses to compile an allocation, and counts no references.
_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "_nrt": False}


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on import, for one signature, so that nothing can compile during a scan.

    Kernels assume finite input. They let go of the GIL, so requests are answered meanwhile.
    """
    return numba.njit(signature, cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it."""
    wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, **wrappers, **_OPTIONS)
