"""Restricted CCA (Das and Sen 1994) in every voxel at once.

The responses allowed lie between two unit vectors of a plane. The best filter and response lie on
some face of what is allowed, where ordinary CCA finds them, so each face is tried.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from rtfmri.compute.interface import DeviceArray
from rtfmri.processing.glm.noise import TINY

Pair = tuple[Any, Any]
_RIDGE = 1e-5
"""Where a voxel has few neighbours, its filters are all alike."""
_FORBIDDEN = -2.0
"""Stands for the correlation of a solution that is not allowed. Any other is greater."""


@dataclass(frozen=True)
class CcaSolution:
    """The best filter and response of each voxel. Each array has a value for each voxel."""

    correlation: DeviceArray
    weights: list[DeviceArray]
    """Of each filter. The course that they make has unit length."""
    response: Pair
    """The cosine and sine of its angle in the plane of the two tested regressors."""


def restricted_cca(
    xp: Any, gram: DeviceArray, effects: DeviceArray, angles: Sequence[float], *, free: bool = False
) -> CcaSolution:
    """Take the results of `CourseKernels.products`, and the two `angles` that bound the response.

    No filter's weight is negative, unless the weights are `free`.
    """
    count = gram.shape[0]
    subsets: list[tuple[int, ...]] = []
    for size in [count] if free else range(1, count + 1):
        subsets += combinations(range(count), size)

    zero = 0 * gram[0, 0]
    best = CcaSolution(zero + _FORBIDDEN, [zero] * count, (zero, zero))
    for chosen in subsets:
        for correlation, weights, response in _solutions(xp, gram, effects, angles, chosen, free):
            every_weight = [weights.get(n, zero) for n in range(count)]
            best = _better_of(xp, best, CcaSolution(correlation, every_weight, response))
    return best


def _better_of(xp: Any, old: CcaSolution, new: CcaSolution) -> CcaSolution:
    """Choose voxel by voxel. Of two equals, the old one stays."""
    better = new.correlation > old.correlation

    def choose(new_values: Any, old_values: DeviceArray) -> DeviceArray:
        if isinstance(new_values, float):  # The response at an edge is the same in all voxels.
            new_values = 0 * old_values + new_values
        return xp.where(better, new_values, old_values)

    weights = [choose(*pair) for pair in zip(new.weights, old.weights, strict=True)]
    cosine = choose(new.response[0], old.response[0])
    sine = choose(new.response[1], old.response[1])
    return CcaSolution(choose(new.correlation, old.correlation), weights, (cosine, sine))


def _solutions(
    xp: Any,
    gram: DeviceArray,
    effects: DeviceArray,
    angles: Sequence[float],
    chosen: Sequence[int],
    free: bool,
) -> Iterator[tuple[DeviceArray, dict[int, DeviceArray], Pair]]:
    """Yield the best at each edge of the responses, and between. Some may be `_FORBIDDEN`."""
    lower, white = _whitened(xp, gram, effects, chosen)
    across = sum(first * second for first, second in white)
    along = sum(first * first - second * second for first, second in white)
    # This lies within a quarter turn of the plain response, and no other is allowed.
    inner = xp.minimum(xp.maximum(xp.arctan2(2 * across, along) / 2, angles[0]), angles[1])
    edges = [(math.cos(angle), math.sin(angle)) for angle in angles]
    for response in (*edges, (xp.cos(inner), xp.sin(inner))):
        parts = [first * response[0] + second * response[1] for first, second in white]
        if len(chosen) == 1 and not free:
            yield parts[0], {chosen[0]: 1 / lower[0, 0]}, response
            continue
        correlation = xp.sqrt(sum(part * part for part in parts) + TINY)
        weights: dict[int, DeviceArray] = {}
        for i in reversed(range(len(chosen))):
            known = sum(lower[j, i] * weights[chosen[j]] for j in range(i + 1, len(chosen)))
            weights[chosen[i]] = (parts[i] / correlation - known) / lower[i, i]
        if not free:
            for weight in weights.values():
                correlation = xp.where(weight < 0, _FORBIDDEN, correlation)
        yield correlation, weights, response


def _whitened(
    xp: Any, gram: DeviceArray, effects: DeviceArray, chosen: Sequence[int]
) -> tuple[dict[tuple[int, int], DeviceArray], list[Pair]]:
    """Return the Cholesky factor of the chosen filters' products, and their effects over it."""
    lower: dict[tuple[int, int], DeviceArray] = {}
    white: list[Pair] = []
    for i, own in enumerate(chosen):
        for j, other in enumerate(chosen[: i + 1]):
            rest = gram[own, other] - sum(lower[i, k] * lower[j, k] for k in range(j))
            if j < i:
                lower[i, j] = rest / lower[j, j]
            else:
                lower[i, i] = xp.sqrt(xp.maximum(rest, _RIDGE * gram[own, own] + TINY))
        first, second = (
            (effects[own, row] - sum(lower[i, k] * white[k][row] for k in range(i))) / lower[i, i]
            for row in range(2)
        )
        white.append((first, second))
    return lower, white
