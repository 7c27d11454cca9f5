"""Siemens' private headers: the protocol text of a series, and the "CSA" block of an image."""

import re
import warnings
from typing import Any

import numpy as np
from pydicom import Dataset

from rtfmri.core.image import Floats
from rtfmri.inputs.scanner.formats.dicom import integer, text

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # The package warns on import that it is experimental.
    from nibabel.nicom import csareader

_SETTING = re.compile(rb"^([\w.\[\]]+)[ \t]*=[ \t]*(0x[\da-fA-F]+|-?[\d.]+(?:e[-+]?\d+)?)", re.M)
_ICE_DIMENSIONS = 0x00211106
_ASCENDING, _DESCENDING, _INTERLEAVED = 1, 2, 4
_THREE_D = 4


class Protocol:
    """The numbers in the text between ``### ASCCONV BEGIN`` and ``END``. Zeros are not listed."""

    def __init__(self, content: bytes) -> None:
        start = content.rfind(b"### ASCCONV BEGIN")
        end = content.find(b"### ASCCONV END", max(start, 0))
        block = content[start:end] if 0 <= start < end else b""
        self._settings: dict[bytes, bytes] = dict(_SETTING.findall(block))

    def __getitem__(self, name: str) -> float:
        value = self._settings.get(name.encode(), b"0")
        try:
            return int(value, 16) if value.startswith(b"0x") else float(value)
        except ValueError:
            return 0

    @property
    def slices(self) -> int | None:
        """The slices of a 2D volume."""
        if self["sKSpace.ucDimension"] == _THREE_D:
            return None
        return int(self["sSliceArray.lSize"]) or None

    @property
    def bands(self) -> int:
        return int(self["sSliceAcceleration.lMultiBandFactor"]) or 1

    def centres(self, slices: int) -> Floats:
        """Return the middle of each slice, in LPS millimetres."""
        names = (f"sSliceArray.asSlice[{each}].sPosition" for each in range(slices))
        return np.array([[self[f"{n}.d{axis}"] for axis in ("Sag", "Cor", "Tra")] for n in names])

    def slice_times_s(self, slices: int, tr_s: float | None) -> Floats | None:
        """Return times in the protocol's order of slices, for software that lists none."""
        # With an even number of slices, an interleaved scan begins on the second.
        first = 1 - slices % 2
        orders = {
            _ASCENDING: [*range(slices)],
            _DESCENDING: [*reversed(range(slices))],
            _INTERLEAVED: [*range(first, slices, 2), *range(1 - first, slices, 2)],
        }
        order = orders.get(int(self["sSliceArray.ucMode"]))
        if order is None or tr_s is None or self.slices != slices or self.bands > 1:
            return None
        return np.argsort(order) * (tr_s - self["lDelayTimeInTR"] / 1e6) / slices


def csa_fields(header: Dataset) -> dict[str, list[Any]]:
    """Return the values of the CSA block by name; none if it is missing or damaged."""
    try:
        tags = csareader.get_csa_header(header)["tags"]
    except Exception:
        return {}
    return {name: tag["items"] for name, tag in tags.items()}


def ice_echo(header: Dataset) -> int | None:
    """XA software may give an image's echo only as the second of its "ICE dimensions"."""
    found = re.match(r"[^_]+_(\d+)_", text(header, _ICE_DIMENSIONS, "LO"))
    return int(found[1]) if found else None


def split_series(header: Dataset) -> int | None:
    """In interoperability mode, volumes 1, 2, 3 of series 7 are "series" 7001, 7002, 7003."""
    split = (integer(header, "SeriesNumber") or 0) - (integer(header, "AcquisitionNumber") or 0)
    return split // 1000 if split >= 1000 else None
