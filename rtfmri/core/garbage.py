"""Keeping Python's garbage collector out of the feedback path and the start-up."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collected_by_hand() -> Iterator[None]:
    """Stop automatic collections. The caller must call `collect_if_due` when nothing is urgent."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def quick_imports() -> Iterator[None]:
    """Import without collections, which would walk the new modules' objects again and again."""
    with collected_by_hand():
        yield
        gc.freeze()


def collect_if_due() -> None:
    """Collect the oldest generation that Python's own thresholds call for, if any."""
    due = [count > limit for count, limit in zip(gc.get_count(), gc.get_threshold(), strict=True)]
    if due[0]:
        gc.collect(2 if due[2] else 1 if due[1] else 0)
