"""Philips PAR/REC: a whole run, or a real-time dump (XTC, DRIN) with a pair for each volume."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec

from rtfmri.core.image import LONGEST_TR_S, Array3D, Grid, Series, as_image
from rtfmri.core.limits import MAX_TEXT_BYTES
from rtfmri.core.text_files import encoding_of
from rtfmri.inputs.scanner.formats import grouping, pairs, series_info
from rtfmri.inputs.scanner.formats.geometry import series_key
from rtfmri.inputs.scanner.volume_file import (
    Found,
    ImageFileError,
    Part,
    SeriesInfo,
    VolumeFile,
    check_shape,
    checked_count,
    checked_grid,
    checked_index,
    digest,
    plausible_tr,
    remember,
)

Info = dict[str, Any]
"""The general information of a PAR file, by nibabel's names."""

# Dumps call magnitude 16 and phase 17. Other types are maps that the scanner derived.
_PARTS: dict[int, Part] = {
    0: "magnitude",
    1: "real",
    2: "imaginary",
    3: "phase",
    16: "magnitude",
    17: "phase",
}
_TR_TOLERANCE = 0.1


def is_par(start: bytes) -> bool:
    text = start.decode(encoding_of(start), "replace")
    return "DATA DESCRIPTION FILE" in text[:100] or "image export tool" in text


class ParReader:
    """`learn` is given the patient's name."""

    def __init__(self, learn: Callable[[str], None]) -> None:
        self._learn = learn
        self._first_clock: dict[str, tuple[int, float]] = {}

    def scan(self, path: Path) -> list[Found]:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise ImageFileError(
                f"it is beyond the limit of {MAX_TEXT_BYTES:,} bytes for a PAR file"
            )
        content = path.read_bytes()
        try:
            text = content.decode(encoding_of(content)).lstrip("\ufeff")
        except UnicodeDecodeError:
            text = content.decode("cp1252", "replace")
        if "END OF DATA DESCRIPTION" not in text:
            raise ImageFileError("it is cut short: its last line is missing")
        info, rows = parrec.parse_PAR_header(io.StringIO(text, newline=None))
        self._learn(info.get("patient_name", ""))
        if not len(rows):
            raise ImageFileError("it lists no slices")
        # A dump leaves these blank, and counts its volumes where others count series.
        dump = not info.get("tech") and not np.any(info.get("scan_resolution"))
        dump &= len(set(rows["dynamic scan number"])) == 1
        found = []
        for kind, echo in sorted(set(rows[["image_type_mr", "echo number"]].tolist())):
            name = info.get("protocol_name", "")
            label = SeriesInfo(
                digest(path.parent if dump else path, kind, echo),
                "Philips real-time dump" if dump else "PAR/REC",
                None if dump else info.get("acq_nr"),
                name,
                series_info.kind_by_name(name) or _other_kind(info, kind, dump),
                _PARTS.get(kind, "magnitude"),
                echo,
            )
            own = rows[(rows["image_type_mr"] == kind) & (rows["echo number"] == echo)]
            found.append(Found(label, partial(self._open, path, info, own, label, dump)))
        return found

    def _open(
        self, path: Path, info: Info, rows: np.ndarray, label: SeriesInfo, dump: bool
    ) -> VolumeFile:
        columns, lines = map(int, rows["recon resolution"][0])
        slices, bits = info["max_slices"], int(rows["image pixel size"][0])
        check_shape((columns, lines, slices))
        if bits not in (8, 16) or (rows["recon resolution"] != (columns, lines)).any():
            raise ImageFileError("its slices differ in size, or have neither 8 nor 16 bits")
        data, slice_bytes = pairs.data_file(path, ".rec"), columns * lines * bits // 8
        volumes, warnings = _volumes(rows, slices)
        places = np.concatenate(volumes)["index in REC file"]
        needed = (int(places.max()) + 1) * slice_bytes
        if places.min() < 0 or data.stat().st_size < needed:
            raise ImageFileError(f"its REC file holds only {data.stat().st_size} of {needed} bytes")
        grid = _grid(info, volumes[0])
        index = checked_index(info["acq_nr"]) if dump else 0
        clocks_s = [float(volume["dyn_scan_begin_time"][0]) for volume in volumes[:2]]
        measured_s = clocks_s[-1] - clocks_s[0]
        if dump:
            first = self._first_clock.get(label.key)
            if first is None or first[0] == index:
                first = remember(self._first_clock, label.key, (index, clocks_s[0]))
            measured_s = (clocks_s[0] - first[1]) / ((index - first[0]) or 1)
        series = Series(
            series_key(label, grid),
            grid,
            _tr_s(float(np.max(info["repetition_time"])), measured_s, dump),
            number=label.number,
            provisional=dump and not measured_s,
            warnings=warnings,
        )
        images = partial(_images, data, volumes, grid, bits)
        zero_tail = pairs.zero_tail(data, slice_bytes, slices)
        return VolumeFile(series, checked_count(len(volumes)), images, index, zero_tail)


def _other_kind(info: Info, kind: int, dump: bool) -> str | None:
    if kind not in _PARTS:
        return series_info.DERIVED
    if info.get("diffusion"):
        return series_info.DIFFUSION
    if dump or info["max_dynamics"] >= series_info.LONG_SERIES or "FEEPI" in info.get("tech", ""):
        return None
    return series_info.SPIN_ECHO if info.get("epi_factor", 0) > 1 else series_info.NOT_EPI


def _volumes(rows: np.ndarray, slices: int) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Return the rows of each whole volume, and a warning if a partial one follows."""
    volumes: list[np.ndarray] = []
    for numbers in grouping.by_volume(rows[["dynamic scan number", "slice number"]].tolist()):
        volume = rows[numbers]
        if len(volume) != slices:
            if not volumes:
                raise ImageFileError(f"it lists {len(volume)} of its {slices} slices")
            return volumes, (grouping.stopped_in(len(volumes)),)
        volumes.append(volume[np.argsort(volume["slice number"])])
    return volumes, ()


def _grid(info: Info, volume: np.ndarray) -> Grid:
    """Dumps leave the slab's tilt and offset at zero, and give them only for each slice."""
    one = {name: value for name, value in info.items() if not name.startswith("max_")}
    one["max_slices"] = len(volume)
    centres = volume["image offcentre"]
    if not np.any(info["angulation"]) and not np.any(info["off_center"]):
        one["angulation"], one["off_center"] = volume["image angulation"][0], centres.mean(axis=0)
    header = parrec.PARRECHeader(one, volume)
    affine = header.get_affine()
    if (parrec.PSL_TO_RAS[:3, :3] @ (centres[-1] - centres[0])) @ affine[:3, 2] < 0:
        affine[:, 3] += (len(volume) - 1) * affine[:, 2]
        affine[:, 2] *= -1
    return checked_grid(header.get_data_shape()[:3], affine)


def _tr_s(stated: float, measured_s: float, dump: bool) -> float | None:
    """The field is labelled ms, but dumps hold seconds in it, and 3D scans the time of one shot."""
    stated_s = stated if dump and stated <= LONGEST_TR_S else stated / 1000
    tolerance = _TR_TOLERANCE / 10 if dump else _TR_TOLERANCE
    if measured_s > 0 and abs(measured_s - stated_s) > tolerance * measured_s:
        return plausible_tr(round(measured_s, 3))
    return plausible_tr(stated_s)


def _images(path: Path, volumes: list[np.ndarray], grid: Grid, bits: int) -> Iterator[Array3D]:
    """Each slice has its own scale: the stored integers alone would fake changes of signal."""
    dtype = np.dtype(f"<u{bits // 8}")
    size = grid.shape[0] * grid.shape[1] * dtype.itemsize
    with path.open("rb") as stream:
        for volume in volumes:
            raw = bytearray()
            for place in volume["index in REC file"].tolist():
                stream.seek(place * size)
                raw += stream.read(size)
            stored = np.frombuffer(raw, dtype).reshape(grid.shape, order="F")
            with np.errstate(all="ignore"):
                image = as_image(stored * volume["rescale slope"] + volume["rescale intercept"])
            yield image
