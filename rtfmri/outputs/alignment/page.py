"""The page of outlines by which a person checks an alignment."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, SpatialImage
from rtfmri.core.messages import Message
from rtfmri.outputs.report.rendering import png, rgb, template
from rtfmri.processing.registration.alignment import Alignment
from rtfmri.processing.registration.sampling import (
    Points,
    in_field_of_view,
    mask_points,
    sample,
    smoothed,
    transform_points,
    zero_padded,
)
from rtfmri.processing.registration.template import load_template

COLOURS = {"white": "#ff6a13", "brain": "#3fd0ff", "roi": "#ff5fb8"}
_PIXEL_MM, _MARGIN_MM = 0.7, 6.0
_VIEWS = {
    2: ("From above", "L", "R"),
    1: ("From behind", "L", "R"),
    0: ("From the right", "P", "A"),
}
_SHARES = (0.22, 0.4, 0.57, 0.76)
"""Where the slices lie. None is on the midline, which shows little but fluid."""

Sampler = Callable[[Points], Array3D]
"""Gives an image's values at points of the EPI's world."""


class Strip(NamedTuple):
    """A row of slices from one direction, with the sides of the head at its edges."""

    title: str
    left: str
    right: str
    picture: str


def page_html(
    name: str, alignment: Alignment, rois: Mapping[str, SpatialImage], summary: Message, used: bool
) -> str:
    """Return the page: the anatomy's outlines on the EPI, the template's on the T1, and each ROI.

    Only the brain and 5 mm around it are taken from the T1 image, so no face is shown.
    """
    mni = load_template()
    warp = alignment.warp
    epi = alignment.epi
    brain = warp.from_mni(mask_points(mni.brain))
    scanned = brain[:, in_field_of_view(epi.grid, brain)]
    whole = _Slicer(brain)
    slab = _Slicer(scanned if scanned.shape[1] > 1 else brain)

    near = zero_padded(smoothed(mni.brain, 4.0))

    def of_epi(points: Points) -> Array3D:
        return sample(epi, points) * in_field_of_view(epi.grid, points)

    def of_t1(points: Points) -> Array3D:
        return alignment.anatomy_at(points, "t1")[0] * (sample(near, warp.to_mni(points)) > 0.1)

    def own_outlines(points: Points) -> dict[str, Array3D]:
        white = alignment.anatomy_at(points, "tissues", fwhm_mm=2.5)[1]
        solid = alignment.anatomy_at(points, "brain")[0] > 0
        return {"white": white, "brain": solid.astype(np.float32)}

    def template_outlines(points: Points) -> dict[str, Array3D]:
        there = warp.to_mni(points)
        return {
            "white": sample(mni.tissues[1], there),
            "brain": sample(zero_padded(mni.brain), there),
        }

    def roi_view(roi: SpatialImage) -> str:
        def outline(points: Points) -> dict[str, Array3D]:
            voxels = transform_points(roi.grid.inverse, points)
            inside = ndimage.map_coordinates(roi.data > 0, voxels, order=0, mode="grid-constant")
            return {"roi": inside}

        inside = mask_points(roi)
        # The voxel nearest the middle, since the middle of two halves lies in neither.
        distances = np.square(inside.T - np.median(inside, axis=1)).sum(axis=1)
        middle = inside[:, distances.argmin()]
        planes = [(axis, float(middle[axis])) for axis in _VIEWS]
        return whole.picture(planes, of_t1 if alignment.head else of_epi, outline)

    return template("rtfmri.outputs.alignment", "alignment.html").render(
        name=name,
        summary=summary,
        used=used,
        needed=alignment.needed,
        grid=epi.grid,
        colours=COLOURS,
        on_epi=slab.strips(of_epi, own_outlines),
        on_t1=whole.strips(of_t1, template_outlines) if alignment.head else [],
        rois={name: roi_view(roi) for name, roi in rois.items()},
    )


class _Slicer:
    """Draws axial, coronal and sagittal planes through the box that holds some points."""

    def __init__(self, points: Points) -> None:
        self._points = points
        low, high = points.min(axis=1) - _MARGIN_MM, points.max(axis=1) + _MARGIN_MM
        self._axes = [np.arange(*ends, _PIXEL_MM) for ends in zip(low, high, strict=True)]

    def strips(
        self, greys: Sampler, outlines: Callable[[Points], dict[str, Array3D]]
    ) -> list[Strip]:
        strips = []
        for axis, view in _VIEWS.items():
            low, high = np.percentile(self._points[axis], [0.2, 99.8])
            planes = [(axis, float(low + share * (high - low))) for share in _SHARES]
            strips.append(Strip(*view, self.picture(planes, greys, outlines)))
        return strips

    def picture(
        self,
        planes: Sequence[tuple[int, float]],
        greys: Sampler,
        outlines: Callable[[Points], dict[str, Array3D]],
    ) -> str:
        """Return planes side by side. An outline runs where its image crosses one half."""
        tiles = [self._plane(*plane) for plane in planes]
        height = max(tile.shape[1] for tile in tiles)
        # The gap above a lower tile is filled with a point that no image reaches.
        gaps = (np.full((3, height - tile.shape[1], tile.shape[2]), 1e4) for tile in tiles)
        points = np.dstack([np.hstack(pair) for pair in zip(gaps, tiles, strict=True)])
        shape = points.shape[1:]
        pixel_points = points.reshape(3, -1).astype(np.float32)
        values = greys(pixel_points).reshape(shape)
        white = np.percentile(values[values > 0], 99) if (values > 0).any() else 1
        pixels = np.repeat(230 * np.clip(values / white, 0, 1)[..., None], 3, axis=2)
        for kind, image in outlines(pixel_points).items():
            inside = image.reshape(shape) > 0.5
            edge = inside & ~ndimage.binary_erosion(inside, iterations=2 if kind == "roi" else 1)
            pixels[edge] = rgb(COLOURS[kind])
        return png(pixels)

    def _plane(self, axis: int, at_mm: float) -> Floats:
        """Return (3, rows, columns) points, with up or forward at the top."""
        axes = [[at_mm] if n == axis else each for n, each in enumerate(self._axes)]
        points = np.array(np.meshgrid(*axes, indexing="ij")).squeeze(axis + 1)
        return np.rot90(points, axes=(1, 2))
