"""How ``rtfmri simulate`` lets a server know that files come at another pace than a scanner's.

Files without a clock, such as NIfTI, do not show it themselves, and would seem to have a wrong TR.
So a hidden file lies beside them for as long as the rehearsal lasts.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtfmri.core.image import LONGEST_TR_S

_MARKER = ".rtfmri-rehearsal"


@contextmanager
def rehearsal_in(folder: Path, speed: float) -> Iterator[Callable[[], None]]:
    """Yield a function to call before each volume. It marks the folder, unless `speed` is 1."""

    def mark() -> None:
        if speed != 1:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _MARKER).touch()

    try:
        yield mark
    finally:
        with suppress(OSError):
            (folder / _MARKER).unlink()


def is_rehearsal(folder: Path) -> bool:
    """Tell whether the files in a folder come from a rehearsal, which may have marked one above it.

    The mark of one that was killed soon counts no more.
    """
    for each in (folder, *folder.parents):
        with suppress(OSError):
            if time.time() - (each / _MARKER).stat().st_mtime < LONGEST_TR_S:
                return True
    return False
