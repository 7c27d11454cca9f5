"""An array library, and the only ways in and out of its memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

DeviceArray = Any
"""An array in a device's memory: NumPy's on the CPU, and CuPy's on the GPU."""
Float32Array = NDArray[np.float32]
"""Single-precision numbers of any shape, on the host."""


@dataclass(frozen=True)
class Device:
    """The array library that a back end computes with.

    Attributes
    ----------
    xp
        NumPy or CuPy.
    ndimage
        ``scipy.ndimage``, or its counterpart in CuPy.
    get
        Returns a copy of a device array on the host.
    """

    xp: Any
    ndimage: Any
    get: Callable[[DeviceArray], NDArray[Any]]

    def put(self, array: ArrayLike, dtype: DTypeLike | None = None) -> DeviceArray:
        """Return a C-ordered copy on the device."""
        return self.xp.asarray(np.array(array, dtype, order="C"))
