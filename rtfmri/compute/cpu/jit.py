"""Compiling functions with Numba, and doing without it where that fails.

Every kernel is compiled on import, for one signature, so that nothing can compile during a scan.
Kernels assume finite input. They let go of the GIL, so requests are answered meanwhile.
"""

import inspect
from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]

# Without its run-time library, Numba refuses to compile an allocation, and counts no references.
_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "_nrt": False}


def strict_kernel(signature: str) -> Callable[[Function], Function]:
    """Compile a kernel of the CPU back end, or raise. The array back end is the fallback."""
    import numba

    return numba.njit(signature, cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)


def kernel(signature: str) -> Callable[[Function], Function]:
    """Compile a plain loop that has no counterpart in array code.

    If Numba cannot be imported or cannot compile it, the loop stays in Python, which is correct
    but slow. A caller for which that is too slow asks `is_compiled`.
    """

    def compile_if_possible(function: Function) -> Function:
        try:
            return strict_kernel(signature)(function)
        except Exception:
            return function

    return compile_if_possible


def inlined(function: Function) -> Function:
    """Compile a helper into each kernel that calls it. Without Numba, it stays in Python."""
    no_wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    try:
        import numba

        return numba.njit(function, forceinline=True, **no_wrappers, **_OPTIONS)
    except Exception:
        return function


def is_compiled(function: Function) -> bool:
    """Tell whether a `kernel` runs as machine code."""
    return not inspect.isfunction(function)
