"""Images for a page, as PNG files in base 64."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from PIL import Image as Pillow
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, SpatialImage
from rtfmri.processing.preprocess.regrid import as_closest_canonical

POSITIVE = ("#d55e00", "#ffe94d")
NEGATIVE = ("#0060c0", "#8fe3ff")
"""From the threshold to full strength. Each ramp also rises in brightness."""
_PIXEL_MM = 1.0
_EDGES = {0: ("P", "A"), 1: ("L", "R"), 2: ("L", "R")}


class Slices:
    """Slices of a reference as it was scanned, seen from above, from behind or from the right."""

    def __init__(self, reference: SpatialImage) -> None:
        canonical = as_closest_canonical(reference)
        self._grid = canonical.grid
        # The slices lie across the thinnest side of the slab, or the last of equally thin ones.
        extents_mm = self._grid.voxel_mm * self._grid.shape
        self._axis = 2 - int(np.argmin(extents_mm[::-1]))
        bright = canonical.data[canonical.data > 0]
        white = np.percentile(bright, 99) if len(bright) else 1
        greys = np.clip(canonical.data / white, 0, 1)
        self._greys = np.moveaxis(greys, self._axis, 0)
        boxes = ndimage.find_objects((self._greys > 0.25).astype(np.int8))
        self._box = boxes[0] if boxes else tuple(slice(0, size) for size in self._greys.shape)
        self.edges = _EDGES[self._axis]
        """The sides of the head at the left and right of each slice."""

    def strongest(self, overlay: SpatialImage, count: int) -> list[int]:
        """Return the slices with the most of an overlay, spread over the brain if it has few."""
        weights = np.square(self._stacked(overlay)).sum(axis=(1, 2))
        chosen = [int(n) for n in np.argsort(-weights, kind="stable")[:count] if weights[n] > 0]
        spread = np.linspace(self._box[0].start, self._box[0].stop - 1, count + 2)[1:-1]
        others = dict.fromkeys(int(n) for n in spread.round() if n not in chosen)
        return sorted([*chosen, *others][:count])

    def picture(
        self, overlay: SpatialImage, indices: Sequence[int], low: float, high: float
    ) -> str:
        """Return slices side by side, with the overlay in colour where its size exceeds `low`."""
        values = self._stacked(overlay)
        pixel_mm = np.delete(self._grid.voxel_mm, self._axis)
        tiles = []
        for index in indices:
            grey = np.rot90(self._greys[index, *self._box[1:]])
            value = np.rot90(values[index, *self._box[1:]])
            size = tuple(np.maximum(grey.shape[::-1] * pixel_mm / _PIXEL_MM, 1).astype(int))
            grey = np.asarray(Pillow.fromarray(grey).resize(size, Pillow.Resampling.BICUBIC))
            value = np.asarray(Pillow.fromarray(value).resize(size, Pillow.Resampling.NEAREST))
            tile = np.repeat(np.clip(205 * grey, 0, 255)[..., None], 3, axis=2)
            for sign, ramp in ((1, POSITIVE), (-1, NEGATIVE)):
                shown = sign * value > low
                share = np.minimum((sign * value[shown, None] - low) / (high - low), 1)
                tile[shown] = (1 - share) * rgb(ramp[0]) + share * rgb(ramp[1])
            tiles.append(np.pad(tile, ((4, 4), (4, 4), (0, 0))))
        return png(np.hstack(tiles))

    def _stacked(self, overlay: SpatialImage) -> Array3D:
        """Return an image's data with the slices along the first axis."""
        return np.moveaxis(as_closest_canonical(overlay).data, self._axis, 0)


def png(pixels: np.ndarray) -> str:
    """Return (rows, columns) greys or (rows, columns, 3) RGB, from 0 to 255, as PNG in base 64."""
    content = io.BytesIO()
    Pillow.fromarray(pixels.astype(np.uint8)).save(content, "png", compress_level=3)
    return base64.b64encode(content.getvalue()).decode()


def rgb(colour: str) -> Floats:
    """Return the three numbers, from 0 to 255, of a colour like ``#d55e00``."""
    return np.frombuffer(bytes.fromhex(colour[1:]), np.uint8).astype(float)
