"""Volumes that are blank, or hold values that are not numbers."""

from collections.abc import Iterable

import numpy as np

from rtfmri.core.image import Image, Placed, Volume, as_image

_LARGEST_VALUE = 1e15
"""Larger values are damage, and their squares would overflow float32."""


def finite_or(data: Image, fallback: Image | float) -> tuple[Image, int]:
    """Replace voxels that are not numbers, and count those that had a value in `fallback`."""
    if data.min() > -_LARGEST_VALUE and data.max() < _LARGEST_VALUE:
        return data, 0
    damaged = ~(np.abs(data) < _LARGEST_VALUE)
    lost = np.count_nonzero(damaged & (fallback != 0))
    return as_image(np.where(damaged, fallback, data)), int(lost)


def is_blank(data: Image) -> bool:
    """Tell whether a volume shows nothing that could serve as a reference."""
    finite, _ = finite_or(data, 0.0)
    return not finite.max() > max(finite.min(), 0)


def first_with_signal(volumes: Iterable[Volume], skip: int = 0) -> Placed | None:
    """Return the volume that would become a run's reference."""
    for volume in volumes:
        if volume.index >= skip and not is_blank(volume.data):
            return Placed(finite_or(volume.data, 0.0)[0], volume.series.grid)
    return None
