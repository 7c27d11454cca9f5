"""Finding a GPU, and making each of its failures a `DeviceError`."""

import ctypes
import sys
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, cast

from rtfmri.compute.cuda.backend import CudaBackend
from rtfmri.compute.device import Device
from rtfmri.compute.interface import Backend, DeviceError, NoDevice

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_RETURN_STATE = ("voxel_sums", "voxel_changes")


def open_gpu() -> Backend:
    """Return the back end on the first CUDA device, or raise a `DeviceError` that says why not."""
    if not _has_driver():  # Asked first, because importing CuPy takes a second.
        raise NoDevice("no NVIDIA driver is installed")
    if find_spec("cupy") is None:
        raise NoDevice('CuPy is not installed: pip install "rtfmri[cuda12]", or "rtfmri[cuda13]"')
    backend = _guard(_start)()
    return cast(Backend, _Guarded(backend))


def _has_driver() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


def _start() -> CudaBackend:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are guesses. The start-up check finds out.
        import cupy
        from cupyx.scipy import ndimage

    try:
        cupy.cuda.runtime.getDeviceCount()  # It raises, and does not count zero.
    except RuntimeError as error:
        if str(error).startswith("cudaErrorNoDevice"):
            raise NoDevice("the driver finds no card") from None
        raise
    return CudaBackend(Device(cupy, ndimage, cupy.asnumpy))


def _guard(call: Callable[..., Any]) -> Callable[..., Any]:
    """Make each error of a call a `DeviceError`.

    CuPy's errors have no common base, and most leave the device unusable.
    """

    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            return call(*arguments, **options)
        except DeviceError:
            raise
        except Exception as error:
            text = " ".join(str(error).split())[:300].rstrip(".")
            raise DeviceError(f"{type(error).__name__}: {text}") from error

    return guarded


class _Guarded:
    """A proxy that guards each method of a back end, and of the running states that it returns."""

    def __init__(self, inner: object) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._inner, name)
        if name in _RETURN_STATE:
            return lambda *arguments: _Guarded(_guard(found)(*arguments))
        return _guard(found) if callable(found) else found
