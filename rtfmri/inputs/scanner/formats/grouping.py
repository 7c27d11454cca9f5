"""Sorting the slices of a file that holds many into volumes."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable


def by_volume(slices: Iterable[tuple[int, Hashable]]) -> list[list[int]]:
    """Take each slice's time point and place. Return which of the slices form each volume.

    Some scans give several volumes one time point, so a place that comes up again begins another.

    >>> by_volume([(2, "top"), (1, "top"), (1, "top"), (1, "bottom"), (2, "bottom")])
    [[1, 3], [2], [0, 4]]
    """
    seen: Counter[tuple[int, Hashable]] = Counter()
    volumes: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, (moment, place) in enumerate(slices):
        volumes[moment, seen[moment, place]].append(number)
        seen[moment, place] += 1
    return [volumes[key] for key in sorted(volumes)]


def stopped_in(index: int) -> str:
    """Return the warning for a run whose volume `index` is partial."""
    return f"Volume {index} lacks slices, as when a scan is stopped. The run ends before it."
