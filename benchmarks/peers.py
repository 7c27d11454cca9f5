"""OpenNFT's realign and reslice, from the package python-rtspm, with OpenNFT's settings."""

from typing import Any

import numpy as np
import rtspm

from rtfmri.volume import Floats, Image, Placed

_COMMON = {"quality": 0.9, "fwhm": 5, "sep": 4, "interp": 4, "wrap": np.zeros((3, 1))}
_REALIGN = _COMMON | {"rtm": 0, "PW": "", "lkp": np.arange(6)}
_RESLICE = _COMMON | {"mask": 1, "mean": 0, "which": 2}
_FROM_ONE = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])


class Rtspm:
    """Realigns to one reference. What depends only on the reference is computed here, once."""

    def __init__(self, reference: Placed) -> None:
        self._affine = reference.grid.affine @ _FROM_ONE
        self._reference = self._entry(reference.data)
        self._prepared: list[Any] = [[]] * 6
        self._calls = 0
        self.realign_and_reslice(reference.data)

    def realign_and_reslice(self, image: Image) -> Floats:
        """Return the matrix from the reference's world to the image's."""
        self._calls += 1
        pair = [self._reference, self._entry(image)]
        pair, *self._prepared, _ = rtspm.spm_realign_rt(
            pair, _REALIGN, self._calls, 1, *self._prepared
        )
        rtspm.spm_reslice_rt(pair, _RESLICE)
        return self._affine @ np.linalg.inv(pair[1]["mat"])

    def _entry(self, image: Image) -> dict[str, Any]:
        data = np.asfortranarray(image, np.float64)
        return {"Vol": data, "mat": self._affine.copy(), "dim": np.array(image.shape)}
