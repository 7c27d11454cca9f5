"""Showing the progress of long work: a bar on a terminal, or else a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from rtfmri.cli.status import printable

_LINE_INTERVAL_S = 5.0


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """Show progress towards `total` steps. Yield a function to call with the steps just done."""
    if not sys.stdout.isatty():
        yield _ProgressLines(printable(label), total)
        return
    text = TextColumn("{task.description}", markup=False)
    with Progress(
        text, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), transient=True
    ) as bar:
        task = bar.add_task(printable(label)[:40], total=total)
        yield lambda steps: bar.advance(task, steps)


class _ProgressLines:
    """Prints a line for each tenth of the work, unless that is too soon, and one at the end."""

    def __init__(self, label: str, total: int) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._printed_tenths = 0
        self._printed_at_s = time.monotonic()

    def __call__(self, steps: int) -> None:
        self._done += steps
        tenths = 10 * self._done // self._total
        is_due = tenths == 10 or time.monotonic() - self._printed_at_s > _LINE_INTERVAL_S
        if tenths > self._printed_tenths and is_due:
            self._printed_tenths = tenths
            self._printed_at_s = time.monotonic()
            with suppress(OSError):
                print(f"{self._label}: {self._done} of {self._total}", flush=True)
