"""What a plug-in is given: a description of the run, and then each volume.

Both classes are public. Their images are NumPy arrays on the grid of the reference volume, and are
the plug-in's own copies, which it may change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class PluginRun:
    """What stays the same through a run. A plug-in's ``start`` gets it before the first volume.

    Attributes
    ----------
    tr_s : float or None
        The repetition time in seconds, if it is known.
    affine : ndarray of float64, shape (4, 4)
        Takes the voxel indices of every image here and in `PluginVolume` to RAS+ millimetres.
    reference : ndarray of float32, shape (nx, ny, nz)
        The volume that the others are realigned to.
    mask : ndarray of bool, shape (nx, ny, nz)
        The voxels that the server analyses.
    rois : dict of str to ndarray of float32, shape (nx, ny, nz)
        By name, each usable ROI's weights, which are zero outside it.
    events : list of dict
        The run's events, each with ``onset_s``, ``duration_s``, ``condition`` and ``modulation``,
        as in the message ``run_start``.

    Examples
    --------
    A plug-in can be tried without a server, on a run and a volume that you make yourself:

    >>> class Peak:
    ...     def start(self, run):
    ...         self.inside = run.rois["motor"] > 0
    ...
    ...     def step(self, volume):
    ...         return float(volume.smoothed[self.inside].max())
    >>> image = np.arange(8, dtype=np.float32).reshape(2, 2, 2)
    >>> rois = {"motor": (image < 4).astype(np.float32)}
    >>> run = PluginRun(
    ...     tr_s=2.0, affine=np.eye(4), reference=image, mask=image > 0, rois=rois, events=[]
    ... )
    >>> volume = PluginVolume(
    ...     index=0, condition="rest", motion=np.zeros(6), realigned=image, smoothed=image
    ... )
    >>> plugin = Peak()
    >>> plugin.start(run)
    >>> plugin.step(volume)
    3.0
    """

    tr_s: float | None
    affine: NDArray[np.float64]
    reference: NDArray[np.float32]
    mask: NDArray[np.bool_]
    rois: dict[str, NDArray[np.float32]]
    events: list[dict[str, Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class PluginVolume:
    """One preprocessed volume. A plug-in's ``step`` gets each that is usable.

    Attributes
    ----------
    index : int
        The volume's place in the run, from 0. Indices rise, but may leave gaps.
    condition : str
        That of the event in force at the middle of the volume, or else ``rest``.
    motion : ndarray of float64, shape (6,)
        Three translations in millimetres, then three rotations in radians, from the reference to
        this volume, as in the message ``volume``.
    realigned : ndarray of float32, shape (nx, ny, nz)
        The volume after motion correction.
    smoothed : ndarray of float32, shape (nx, ny, nz)
        The realigned volume after spatial smoothing.

    See Also
    --------
    PluginRun : The affine, mask and ROIs of these images, and an example.
    """

    index: int
    condition: str
    motion: NDArray[np.float64]
    realigned: NDArray[np.float32]
    smoothed: NDArray[np.float32]
