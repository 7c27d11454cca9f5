"""Where permutations are computed, and carrying on elsewhere if that fails."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Protocol

import numpy as np

from rtfmri.compute.cpu.threads import cores
from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.errors import cause
from rtfmri.core.results import Alert, Notify
from rtfmri.offline.permutation.null_distribution import (
    NullDistribution,
    ObservedScores,
    Permuter,
    Scorer,
)
from rtfmri.offline.permutation.problem import Problem

_LARGEST_BATCH, _FEWEST_BATCHES = 50, 100
_COPIES_PER_THREAD = 12
"""A thread needs at most about this many times the memory of the run."""
_GUESSED_MEMORY = 16 * 2**30
_ROUNDING_Z = 0.005


class ExecutorFailed(Exception):
    """An executor cannot go on. The arguments are an alert's code and its first sentence."""


class Executor(Protocol):
    """A place where permutations are computed."""

    def work(
        self, problem: Problem, observed: ObservedScores, batches: Sequence[range]
    ) -> Iterator[tuple[range, NullDistribution]]:
        """Yield each batch's result once, in any order, or raise `ExecutorFailed` part-way."""


class ThreadExecutor:
    """Computes on this computer's threads, each with its own back end and whole permutations.

    Without `threads`, there is one for each core, or fewer if memory is short.
    """

    def __init__(self, make_backend: Callable[[], Backend], threads: int | None = None) -> None:
        self._make_backend = make_backend
        self._threads = threads

    def work(
        self, problem: Problem, observed: ObservedScores, batches: Sequence[range]
    ) -> Iterator[tuple[range, NullDistribution]]:
        count = self._threads or min(cores(), _threads_that_fit(problem))
        own = threading.local()
        ended = threading.Event()
        waiting = iter(batches)

        def do(batch: range) -> tuple[range, NullDistribution]:
            if not hasattr(own, "permuter"):
                own.permuter = Permuter(self._make_backend(), problem, observed)
            return batch, own.permuter(batch, lambda: not ended.is_set())

        running: set[Future[tuple[range, NullDistribution]]] = set()
        with ThreadPoolExecutor(count, "permutations") as pool:
            try:
                while True:
                    for batch in islice(waiting, 2 * count - len(running)):
                        running.add(pool.submit(do, batch))
                    if not running:
                        break
                    # Without a timeout, Windows would not notice Ctrl-C.
                    done, running = wait(running, 0.5, FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            finally:
                ended.set()


class GpuExecutor:
    """Computes on the GPU, if its first permutation of a problem agrees with the CPU's."""

    def __init__(self, gpu: Backend, cpu: Backend) -> None:
        self._gpu = gpu
        self._cpu = cpu

    def work(
        self, problem: Problem, observed: ObservedScores, batches: Sequence[range]
    ) -> Iterator[tuple[range, NullDistribution]]:
        expected = Scorer(self._cpu, problem).permuted(observed.seed, 0)
        try:
            found = Scorer(self._gpu, problem).permuted(observed.seed, 0)
            if not np.abs(found - expected).mean() < _ROUNDING_Z:
                raise DeviceError("its scores differ from the CPU's")
            yield from ThreadExecutor(lambda: self._gpu, 1).work(problem, observed, batches)
        except Exception as error:
            reason = error if isinstance(error, DeviceError) else cause(error)
            raise ExecutorFailed("gpu_failed", f"The GPU has failed ({reason}).") from error


def permute(
    problem: Problem,
    observed: ObservedScores,
    count: int,
    executors: list[Executor],
    send: Notify,
    advance: Callable[[int], object],
) -> NullDistribution:
    """Return the null distribution of `count` permutations.

    The first of `executors` gets the work. One that fails is removed from the list, an alert goes
    to `send`, and the next finishes. `advance` is told the size of each batch that is done.
    """
    size = int(np.clip(count // _FEWEST_BATCHES, 1, _LARGEST_BATCH))
    batches = [range(first, min(first + size, count)) for first in range(0, count, size)]
    due = dict.fromkeys(batches)  # A set that keeps its order.
    total = NullDistribution(np.zeros((count, 3)), np.zeros(len(problem.mask_indices), np.int32))
    while due:
        try:
            for batch, null_distribution in executors[0].work(problem, observed, list(due)):
                del due[batch]
                total.maxima[batch.start : batch.stop] = null_distribution.maxima
                total.reached[:] += null_distribution.reached
                advance(len(batch))
        except ExecutorFailed as failure:
            code, text = failure.args
            del executors[0]
            send(Alert("warning", code, f"{text} This computer does the rest."))
    return total


def _threads_that_fit(problem: Problem) -> int:
    """Return how many threads half of the memory can serve."""
    memory = _GUESSED_MEMORY
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(memory // (2 * _COPIES_PER_THREAD * problem.innovations.nbytes), 1)
