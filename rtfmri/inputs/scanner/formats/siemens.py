"""Siemens' private headers: the protocol text of a series, and the "CSA" block of an image."""

import re
import warnings
from typing import Any

import numpy as np
from pydicom import Dataset

from rtfmri.core.image import Floats
from rtfmri.inputs.scanner.formats import dicom

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # The package warns on import that it is experimental.
    from nibabel.nicom import csareader

CsaFields = dict[str, list[Any]]
"""The values in a CSA block, by name."""

_SETTING = re.compile(rb"^([\w.\[\]]+)[ \t]*=[ \t]*(0x[\da-fA-F]+|-?[\d.]+(?:e[-+]?\d+)?)", re.M)
_ICE_DIMENSIONS_TAG = 0x00211106
# The protocol's codes for the order of slices, and for a 3D sequence.
_ASCENDING = 1
_DESCENDING = 2
_INTERLEAVED = 4
_THREE_D = 4


class SiemensProtocol:
    """The numeric settings of a scan, by name, as in ``protocol["lRepetitions"]``.

    They stand in a file as text, between ``### ASCCONV BEGIN`` and ``END``. Zeros are not listed
    there, so a missing setting reads as 0, as all do in another vendor's file.
    """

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
    def slice_count(self) -> int | None:
        """The number of slices in a volume, or None for a 3D sequence."""
        if self["sKSpace.ucDimension"] == _THREE_D:
            return None
        return int(self["sSliceArray.lSize"]) or None

    @property
    def multiband_factor(self) -> int:
        """How many slices are excited at once."""
        return int(self["sSliceAcceleration.lMultiBandFactor"]) or 1

    def slice_centres(self, slice_count: int) -> Floats:
        """Return the middle of each slice in LPS millimetres, of shape (slices, 3)."""
        centres = []
        for number in range(slice_count):
            name = f"sSliceArray.asSlice[{number}].sPosition"
            centres.append([self[f"{name}.dSag"], self[f"{name}.dCor"], self[f"{name}.dTra"]])
        return np.array(centres)

    def slice_times_s(self, slice_count: int, tr_s: float | None) -> list[float] | None:
        """Return times in the protocol's order of slices, for software that lists none."""
        mode = int(self["sSliceArray.ucMode"])
        slices = list(range(slice_count))
        if mode == _ASCENDING:
            order = slices
        elif mode == _DESCENDING:
            order = slices[::-1]
        elif mode == _INTERLEAVED and slice_count % 2 == 1:
            order = slices[::2] + slices[1::2]
        elif mode == _INTERLEAVED:  # With an even number of slices, it begins on the second.
            order = slices[1::2] + slices[::2]
        else:
            return None
        if tr_s is None or self.slice_count != slice_count or self.multiband_factor > 1:
            return None
        acquiring_s = tr_s - self["lDelayTimeInTR"] / 1e6
        return (np.argsort(order) * acquiring_s / slice_count).tolist()


def csa_fields(header: Dataset) -> CsaFields:
    """Return the values of the CSA block by name; none if it is missing or damaged."""
    try:
        tags = csareader.get_csa_header(header)["tags"]
    except Exception:
        return {}
    return {name: tag["items"] for name, tag in tags.items()}


def ice_echo(header: Dataset) -> int | None:
    """Return an image's echo, which XA may give only as the second of its "ICE dimensions"."""
    found = re.match(r"[^_]+_(\d+)_", dicom.text(header, _ICE_DIMENSIONS_TAG, "LO"))
    return int(found[1]) if found else None


def unsplit_series_number(header: Dataset) -> int | None:
    """Return the true series number of a file that XA exported in interoperability mode.

    There, volumes 1, 2, 3 of series 7 are "series" 7001, 7002, 7003.
    """
    series_number = dicom.integer(header, "SeriesNumber") or 0
    volume_number = dicom.integer(header, "AcquisitionNumber") or 0
    number = (series_number - volume_number) // 1000
    return number if number >= 1 else None
