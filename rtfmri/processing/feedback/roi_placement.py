"""Putting an ROI on a run's grid, and telling whether it can be used there."""

from dataclasses import dataclass
from functools import lru_cache

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Grid, Indices, SpatialImage, flat_indices, median_of, unmask
from rtfmri.core.rois import Region, share_within, weights_on
from rtfmri.processing.preprocess.mask import brain_of

_WELL_COVERED = 0.75
_DARKEST_SHARE = 0.1
"""Of the brain's median. A percentage of anything darker is noise."""
_ADVICE = "It must be in the same world coordinates as the scan, and made for this person and slab."


@dataclass(frozen=True, eq=False)
class PlacedRoi:
    """An ROI on a run's grid: its voxels' (v,) positions in the flattened grid, and weights."""

    grid: Grid
    mask_indices: Indices
    weights: Array3D
    warning: str | None
    """What the operator should know about it."""

    def image(self) -> SpatialImage:
        """Return the weights as an image, with zero outside the ROI."""
        return SpatialImage(unmask(self.weights, self.mask_indices, self.grid), self.grid)


def place_roi(
    name: str,
    region: Region,
    reference: SpatialImage,
    slab: Grid | None = None,
    advice: str = _ADVICE,
) -> PlacedRoi:
    """Find the voxels of an ROI on a reference's grid, and check that they can give a signal.

    Parameters
    ----------
    name : str
        The ROI's, for messages.
    region : Region
        A sphere or an image of weights, in the reference's world.
    reference : SpatialImage
    slab : Grid, optional
        What the run scans, in the same world. Voxels outside it are left out.
    advice : str
        The end of an error's text.

    Raises
    ------
    UserError
        If the ROI lies outside the slab or the head.
    """
    grid = reference.grid
    mask_indices, weights = _voxels(region, grid)
    share = share_within(region, grid)
    if slab is not None:
        scanned = grid.within(slab).ravel("F")[mask_indices]
        share *= scanned.sum() / max(len(mask_indices), 1)
        mask_indices, weights = mask_indices[scanned], weights[scanned]
    if len(mask_indices) == 0:
        raise UserError(f"The ROI {name!r} lies outside the scanned slab. {advice}")
    brightness = weights @ reference.data.ravel("F")[mask_indices] / weights.sum()
    if not brightness > _DARKEST_SHARE * _median_of_brain(reference):
        raise UserError(f"The ROI {name!r} lies outside the head, with no signal. {advice}")
    warning = None
    if share < _WELL_COVERED:
        warning = (
            f"Only {share:.0%} of the ROI {name!r} lies in the scanned slab. "
            f"Those {len(mask_indices)} voxel(s) are used."
        )
    return PlacedRoi(grid, mask_indices, weights, warning)


@lru_cache(maxsize=256)
def _voxels(region: Region, grid: Grid) -> tuple[Indices, Array3D]:
    """Return a region's positions in the flattened grid, and their weights.

    They are cached, so that with a given reference a run's first volume does not wait for them.
    """
    weights = weights_on(region, grid)
    mask_indices = flat_indices(weights > 0)
    return mask_indices, weights.ravel("F")[mask_indices]


@lru_cache(maxsize=1)
def _median_of_brain(reference: SpatialImage) -> float:
    inside = reference.data.T[brain_of(reference).T]
    return median_of(inside) if len(inside) else 0.0
