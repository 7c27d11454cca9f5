"""What all HTML reports share: loading a template, and drawing slices of a brain.

A report is one file, so its pictures are PNG files in base 64, for ``data:`` addresses.
"""

import base64
import io
from collections.abc import Sequence
from functools import cache

import jinja2
import numpy as np
from PIL import Image as Pillow
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, SpatialImage
from rtfmri.processing.preprocess.reslicing import as_closest_canonical

POSITIVE = ("#d55e00", "#ffe94d")
NEGATIVE = ("#0060c0", "#8fe3ff")
"""An overlay's colours, from the threshold to full strength. Each ramp rises in brightness."""
_PIXEL_MM = 1.0
_BRIGHTEST_GREY = 205
_EDGES_BY_AXIS = {0: ("P", "A"), 1: ("L", "R"), 2: ("L", "R")}


@cache
def template(package: str, name: str) -> jinja2.Template:
    """Load the Jinja template `name` from the folder of a `package`.

    It may include ``report.css``, and use `POSITIVE`, `NEGATIVE` and the filter ``g`` for numbers.
    """
    loaders = [jinja2.PackageLoader(each, ".") for each in (package, "rtfmri.outputs.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["g"] = _format_number
    return environment.get_template(name, globals={"POSITIVE": POSITIVE, "NEGATIVE": NEGATIVE})


def _format_number(value: float) -> str:
    """Return up to four significant digits or a whole number, with a proper minus sign."""
    value += 0  # This turns -0.0 into 0.0.
    text = f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return text.replace("-", "\u2212")


class Slices:
    """Draws a row of slices through a reference image, with an overlay in colour.

    The slices are axial, coronal or sagittal, whichever lie across the thinnest side of the slab.
    They are seen from above, from behind or from the right, and cropped to the head.

    Parameters
    ----------
    reference : SpatialImage
        The grey background. Overlays must be on its grid.

    Attributes
    ----------
    edges : tuple of str
        The sides of the head at the left and right of each slice, such as ``("L", "R")``.
    """

    def __init__(self, reference: SpatialImage) -> None:
        canonical = as_closest_canonical(reference)
        self._grid = canonical.grid
        extents_mm = self._grid.voxel_mm * self._grid.shape
        self._axis = 2 - int(np.argmin(extents_mm[::-1]))  # Of equally thin sides, the last.
        bright = canonical.data[canonical.data > 0]
        white = np.percentile(bright, 99) if len(bright) else 1
        greys = np.clip(canonical.data / white, 0, 1)
        self._greys = np.moveaxis(greys, self._axis, 0)
        boxes = ndimage.find_objects((self._greys > 0.25).astype(np.int8))
        self._box = boxes[0] if boxes else tuple(slice(0, size) for size in self._greys.shape)
        self.edges = _EDGES_BY_AXIS[self._axis]

    def strongest(self, overlay: SpatialImage, count: int) -> list[int]:
        """Return the indices of the `count` slices that have the most of an overlay.

        If it touches fewer than that, the rest are spread evenly over the head.
        """
        weights = np.square(self._stacked(overlay)).sum(axis=(1, 2))
        heaviest = np.argsort(-weights, kind="stable")[:count]
        chosen = [int(index) for index in heaviest if weights[index] > 0]
        spread = np.linspace(self._box[0].start, self._box[0].stop - 1, count + 2)[1:-1]
        for index in spread.round():
            if len(chosen) < count and index not in chosen:
                chosen.append(int(index))
        return sorted(chosen)

    def picture(
        self, overlay: SpatialImage, indices: Sequence[int], low: float, high: float
    ) -> str:
        """Return a PNG, in base 64, of slices side by side.

        The overlay is coloured where its absolute value exceeds `low`, and in full from `high`.
        """
        values = self._stacked(overlay)
        pixel_mm = np.delete(self._grid.voxel_mm, self._axis)
        tiles = []
        for index in indices:
            grey = np.rot90(self._greys[index, *self._box[1:]])
            value = np.rot90(values[index, *self._box[1:]])
            size = tuple(np.maximum(grey.shape[::-1] * pixel_mm / _PIXEL_MM, 1).astype(int))
            grey = np.asarray(Pillow.fromarray(grey).resize(size, Pillow.Resampling.BICUBIC))
            value = np.asarray(Pillow.fromarray(value).resize(size, Pillow.Resampling.NEAREST))
            tile = np.repeat(np.clip(_BRIGHTEST_GREY * grey, 0, 255)[..., None], 3, axis=2)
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
