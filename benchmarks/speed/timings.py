"""Collecting times."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import isgeneratorfunction
from typing import Any

import numpy as np
import psutil

from rtfmri.core.image import Floats


@contextmanager
def theft_reported() -> Iterator[None]:
    """Say how long a virtual machine was kept waiting by its host, which lengthens the tails."""
    before = psutil.cpu_times()
    yield
    spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
    if "steal" in spent:
        share = spent["steal"] / (spent["steal"] + spent["user"] + spent["system"])
        print(f"Processor time that the host withheld: {share:.1%}", flush=True)


class Timings:
    """Milliseconds by name and turn. Turns before `first_turn` are left out of the figures."""

    def __init__(self, first_turn: int = 0) -> None:
        self.turn, self._first_turn = 0, first_turn
        self.ms: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))

    def add(self, name: str, since: float) -> None:
        self.ms[name][self.turn] += 1000 * (time.perf_counter() - since)

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.add(name, start)

    def wrap(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            with self.of(name):
                result = function(*arguments)
                return list(result) if isgeneratorfunction(function) else result

        return timed

    def __getitem__(self, name: str) -> Floats:
        return np.array([ms for turn, ms in self.ms[name].items() if turn >= self._first_turn])

    def median(self, name: str) -> float:
        return float(np.median(self[name]))
