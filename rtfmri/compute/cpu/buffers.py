"""Memory that is used again for volume after volume."""

import math
import sys
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
_FORGET_AFTER = 2000
"""An idle buffer that none of so many requests has wanted belongs to an earlier run."""


def aligned_zeros(*shape: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that begin on a cache line, for the state of one run. They cost nothing yet."""
    buffer = _Buffer(math.prod(shape) * np.dtype(dtype).itemsize)
    return np.ndarray(shape, dtype, buffer.memory, buffer.offset)


class _Buffer:
    """A block of bytes, which is in use while any array refers to it."""

    def __init__(self, size: int) -> None:
        self.memory = np.zeros(size + _CACHE_LINE, np.uint8)
        self.offset = -self.memory.ctypes.data % _CACHE_LINE
        self.last_request = 0
        self._unused_references = sys.getrefcount(self.memory)

    def is_in_use(self) -> bool:
        return sys.getrefcount(self.memory) > self._unused_references


class Buffers:
    """A pool of memory for the kernels' results and scratch space.

    It hands out memory that no array refers to any longer, so a result is the caller's to keep.
    Fresh memory would cost a page fault for each 1,024 voxels.
    """

    def __init__(self) -> None:
        self._by_size: dict[int, list[_Buffer]] = defaultdict(list)
        self._requests = 0

    def empty(self, *shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
        """Return a C-ordered array that begins on a cache line, with any content."""
        self._requests += 1
        size = math.prod(shape) * np.dtype(dtype).itemsize
        for buffer in self._by_size[size]:
            if not buffer.is_in_use():
                break
        else:
            self._forget()
            buffer = _Buffer(size)
            self._by_size[size].append(buffer)
        buffer.last_request = self._requests
        return np.ndarray(shape, dtype, buffer.memory, buffer.offset)

    def _forget(self) -> None:
        oldest = self._requests - _FORGET_AFTER
        for size, buffers in list(self._by_size.items()):
            buffers[:] = [
                each for each in buffers if each.last_request > oldest or each.is_in_use()
            ]
            if not buffers:
                del self._by_size[size]
