"""What a plug-in is given. Images are float32 NumPy arrays on the reference's grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class PluginRun:
    """What stays the same through a run."""

    tr_s: float | None
    affine: NDArray[np.float64]
    """Takes voxel indices to RAS+ millimetres."""
    reference: NDArray[np.float32]
    mask: NDArray[np.bool_]
    rois: dict[str, NDArray[np.float32]]
    """Each usable ROI's weights, which are zero outside it."""
    events: list[dict[str, Any]]
    """As in the message ``run_start``."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PluginVolume:
    """One usable volume. Indices rise, but may leave gaps."""

    index: int
    condition: str
    motion: NDArray[np.float64]
    """As in the message ``volume``."""
    realigned: NDArray[np.float32]
    smoothed: NDArray[np.float32]
