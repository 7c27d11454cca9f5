"""Trilinear sampling, fast enough to scan the virtual subject well above real time.

It shares nothing with the server's resampling, so that neither can hide the other's mistakes.
"""

import numpy as np

from rtfmri.compute.cpu.jit import kernel
from rtfmri.core.image import Array3D, Floats, Grid, SpatialImage, as_image


@kernel("void(f4[:, :, ::1], f8[:, ::1], f4[:, :, ::1])")
def _trilinear(source: Array3D, matrix: Floats, target: Array3D) -> None:
    """Fill `target`. Both arrays are (z, y, x); `matrix` takes its (x, y, z) to the source's."""
    slices, rows, columns = source.shape
    for k, j, i in np.ndindex(target.shape):
        x = matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3]
        y = matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3]
        z = matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3]
        total = 0.0
        if 0 <= x < columns - 1 and 0 <= y < rows - 1 and 0 <= z < slices - 1:
            left, low, below = int(x), int(y), int(z)
            for dz in range(2):
                for dy in range(2):
                    weight = (1 - abs(z - below - dz)) * (1 - abs(y - low - dy))
                    first = source[below + dz, low + dy, left]
                    second = source[below + dz, low + dy, left + 1]
                    total += weight * (first + (x - left) * (second - first))
        target[k, j, i] = total


def sample(image: SpatialImage, grid: Grid, motion: Floats | None = None) -> Array3D:
    """Return `image` on `grid`, after moving it by a world matrix. Outside it is zero."""
    seen = grid.affine if motion is None else np.linalg.solve(motion, grid.affine)
    target = np.empty(grid.shape, np.float32, order="F")
    _trilinear(as_image(image.data).T, image.grid.inverse @ seen, target.T)
    return target
