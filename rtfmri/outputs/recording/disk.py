"""Foreseeing a full disk."""

import math
import shutil
from pathlib import Path

_TYPICAL_SHAPE = (96, 96, 60)
_TYPICAL_VOLUMES = 500
_SPARE_BYTES = 50e6
"""For messages, maps and a model."""


def lack_of_room(folder: Path, shape: tuple[int, ...] | None, volumes: int | None) -> str | None:
    """Return a warning if a run may not fit. What is not known is taken as typical."""
    try:
        free = shutil.disk_usage(folder).free
    except OSError:
        return None
    needed = 4 * math.prod(shape or _TYPICAL_SHAPE) * (volumes or _TYPICAL_VOLUMES) + _SPARE_BYTES
    if free >= needed:
        return None
    run = f"a run of {volumes or _TYPICAL_VOLUMES} {'such' if shape else 'typical'} volumes"
    return (
        f"The disk for recordings has {free / 1e6:,.0f} MB free, and {run} needs "
        f"{needed / 1e6:,.0f} MB. Make room now."
    )
