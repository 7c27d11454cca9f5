"""Putting an ROI on a run's grid, and telling whether it can be used there."""

from dataclasses import dataclass
from functools import lru_cache

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, Image, Indices, Placed, flat_indices, median_of, unmask
from rtfmri.core.rois import Region, share_within, weights_on
from rtfmri.processing.preprocess.mask import brain_of

_WELL_COVERED = 0.75
_DARKEST_SHARE = 0.1
"""Of the brain's median. A percentage of anything darker is noise."""
_ADVICE = "It must be in the same world coordinates as the scan, and made for this person and slab."


@dataclass(frozen=True, eq=False)
class PlacedRoi:
    """The positions of an ROI's voxels on `grid`, and their weights."""

    grid: Grid
    flat: Indices
    weights: Image
    doubt: str | None
    """What the operator should know about it."""

    def image(self) -> Placed:
        return Placed(unmask(self.weights, self.flat, self.grid), self.grid)


def place_roi(
    name: str, region: Region, reference: Placed, slab: Grid | None = None, advice: str = _ADVICE
) -> PlacedRoi:
    """Keep the voxels that lie in both the reference and `slab`. Raise `UserError` if none do."""
    grid = reference.grid
    flat, weights = _voxels(region, grid)
    share = share_within(region, grid)
    if slab is not None:
        scanned = grid.within(slab).ravel("F")[flat]
        share *= scanned.sum() / max(len(flat), 1)
        flat, weights = flat[scanned], weights[scanned]
    if len(flat) == 0:
        raise UserError(f"The ROI {name!r} lies outside the scanned slab. {advice}")
    brightness = weights @ reference.data.ravel("F")[flat] / weights.sum()
    if not brightness > _DARKEST_SHARE * _median_of_brain(reference):
        raise UserError(f"The ROI {name!r} lies outside the head, with no signal. {advice}")
    doubt = None
    if share < _WELL_COVERED:
        doubt = (
            f"Only {share:.0%} of the ROI {name!r} lies in the scanned slab. "
            f"Those {len(flat)} voxel(s) are used."
        )
    return PlacedRoi(grid, flat, weights, doubt)


@lru_cache(maxsize=256)
def _voxels(region: Region, grid: Grid) -> tuple[Indices, Image]:
    """Kept, so that with a given reference the first volume of a run does not wait for this."""
    weights = weights_on(region, grid)
    flat = flat_indices(weights > 0)
    return flat, weights.ravel("F")[flat]


@lru_cache(maxsize=1)
def _median_of_brain(reference: Placed) -> float:
    inside = reference.data.T[brain_of(reference).T]
    return median_of(inside) if len(inside) else 0.0
