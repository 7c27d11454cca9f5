"""Collapsing whole numbers into stretches, so that a text can name many in few words."""

from collections.abc import Iterable


def stretches(numbers: Iterable[int]) -> list[range]:
    """Return the stretches of consecutive numbers, in order.

    >>> stretches([9, 3, 4, 5, 4])
    [range(3, 6), range(9, 10)]
    """
    found: list[range] = []
    for number in sorted(set(numbers)):
        first = found.pop().start if found and number == found[-1].stop else number
        found.append(range(first, number + 1))
    return found
