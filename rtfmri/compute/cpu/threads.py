"""Sharing a kernel's work between threads, where there is enough of it."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

_LEAST_SHARE = 300_000
"""Waking a thread costs about as much as filtering this many voxels."""

Task = Callable[[], Any]


def cores() -> int:
    """Return how many processor cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadPool:
    """Runs the parts of one kernel's work side by side, on the caller's thread and some more.

    No sum spans two parts, so results do not depend on the number of threads.
    """

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._executor = ThreadPoolExecutor(max(threads - 1, 1), "rtfmri-compute")

    def split(self, count: int, numbers: int, prepare: Callable[[int, int], Task]) -> None:
        """Work through `count` items that hold so many `numbers` in all.

        `prepare(first, stop)` is called on this thread, and returns the task for those items.
        """
        parts = max(min(self._threads, count, numbers // _LEAST_SHARE), 1)
        own, *others = [prepare(count * n // parts, count * (n + 1) // parts) for n in range(parts)]
        futures = [self._executor.submit(task) for task in others]
        own()
        if futures:
            for future in wait(futures).done:
                future.result()
