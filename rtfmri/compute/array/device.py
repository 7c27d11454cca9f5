"""An array library, and the only ways in and out of its memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from rtfmri.compute.interface import DeviceArray


@dataclass(frozen=True)
class Device:
    """NumPy and scipy.ndimage, or their counterparts in CuPy."""

    xp: Any
    ndimage: Any
    get: Callable[[DeviceArray], NDArray[Any]]
    """Returns a copy on the host."""

    def put(self, array: ArrayLike, dtype: DTypeLike | None = None) -> DeviceArray:
        """Return a C-ordered copy on the device."""
        return self.xp.asarray(np.array(array, dtype, order="C"))
