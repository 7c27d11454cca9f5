"""Philips PAR/REC: a whole run, or a real-time dump (XTC, DRIN) with a pair for each volume.

A PAR file is text: general information, and then a table with a row for each slice. The REC file
beside it holds the pixels.
"""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec

from rtfmri.core.image import LONGEST_TR_S, Array3D, Grid, Series, as_image
from rtfmri.core.limits import MAX_TEXT_BYTES
from rtfmri.core.text_files import encoding_of
from rtfmri.inputs.scanner.formats import geometry, pairs, series_info
from rtfmri.inputs.scanner.formats.base import (
    FileFormat,
    check_shape,
    checked_count,
    checked_grid,
    checked_index,
    plausible_tr,
)
from rtfmri.inputs.scanner.formats.counters import Counts, VolumeCounter
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    ImageGroup,
    Part,
    SeriesInfo,
    VolumeFile,
    digest,
    remember,
)

_General = dict[str, Any]
"""The general information of a PAR file, by nibabel's names."""

# By image type. Dumps call magnitude 16 and phase 17. Other types are maps that were derived.
_PARTS: dict[int, Part] = {
    0: "magnitude",
    1: "real",
    2: "imaginary",
    3: "phase",
    16: "magnitude",
    17: "phase",
}
_TR_TOLERANCE = 0.1
"""By what share the stated TR may differ from the measured one. Dumps get a tenth of this."""


class ParRecFormat(FileFormat):
    """Reads PAR/REC pairs, given the PAR file."""

    names = ("PAR/REC",)

    def __init__(self, namer: FileNamer) -> None:
        super().__init__(namer)
        self._first_dumps: dict[str, tuple[int, float]] = {}
        """By series, the index and clock time of the first dump that was read."""
        self._counter = VolumeCounter()

    @property
    def revisions(self) -> int:
        return self._counter.revisions

    def recognises(self, path: Path, start: bytes) -> bool:
        text = start.decode(encoding_of(start), "replace")
        return "DATA DESCRIPTION FILE" in text[:100] or "image export tool" in text

    def scan(self, path: Path, content: bytes) -> list[ImageGroup]:
        general, rows = parrec.parse_PAR_header(io.StringIO(_read_par(path), newline=None))
        self.namer.learn(general.get("patient_name", ""))
        if len(rows) == 0:
            raise ImageFileError("it lists no slices")
        # A dump leaves these blank, and counts its volumes where others count series.
        is_dump = (
            not general.get("tech")
            and not np.any(general.get("scan_resolution"))
            and len(set(rows["dynamic scan number"])) == 1
        )
        name = general.get("protocol_name", "")
        groups = []
        for image_type, echo in sorted(set(rows[["image_type_mr", "echo number"]].tolist())):
            other_kind = series_info.kind_by_name(name) or _other_kind(general, image_type, is_dump)
            info = SeriesInfo(
                key=digest(path.parent if is_dump else path, image_type, echo),
                format_name="Philips real-time dump" if is_dump else "PAR/REC",
                number=None if is_dump else general.get("acq_nr"),
                description=name,
                other_kind=other_kind,
                part=_PARTS.get(image_type, "magnitude"),
                echo=echo,
            )
            own_rows = rows[(rows["image_type_mr"] == image_type) & (rows["echo number"] == echo)]
            open_group = partial(self._open, path, general, own_rows, info, is_dump)
            groups.append(ImageGroup(info, open_group))
        return groups

    def _open(
        self, path: Path, general: _General, rows: np.ndarray, info: SeriesInfo, is_dump: bool
    ) -> VolumeFile:
        width, height = map(int, rows["recon resolution"][0])
        slice_count = general["max_slices"]
        bits = int(rows["image pixel size"][0])
        check_shape((width, height, slice_count))
        if bits not in (8, 16) or (rows["recon resolution"] != (width, height)).any():
            raise ImageFileError("its slices differ in size, or have neither 8 nor 16 bits")
        rec = pairs.data_file(path, ".rec")
        slice_bytes = width * height * bits // 8
        volumes, warnings = _split_into_volumes(rows, slice_count)
        rec_indices = np.concatenate(volumes)["index in REC file"]
        needed = (int(rec_indices.max()) + 1) * slice_bytes
        if rec_indices.min() < 0 or rec.stat().st_size < needed:
            raise ImageFileError(f"its REC file holds only {rec.stat().st_size} of {needed} bytes")
        grid = _grid(general, volumes[0])

        clocks_s = [float(volume["dyn_scan_begin_time"][0]) for volume in volumes]
        stated_tr = float(np.max(general["repetition_time"]))
        if is_dump:
            counts = Counts(general["acq_nr"], None, clocks_s[0], _tr_s(stated_tr, 0, is_dump))
            index = checked_index(self._counter.number(info.key, counts))
            measured_tr_s = self._time_between_dumps_s(info, index, clocks_s[0])
        else:
            index = 0
            measured_tr_s = clocks_s[1] - clocks_s[0] if len(clocks_s) > 1 else 0
        series = Series(
            geometry.series_key(info, grid),
            grid,
            _tr_s(stated_tr, measured_tr_s, is_dump),
            number=info.number,
            provisional=is_dump and not measured_tr_s,
            warnings=warnings,
        )
        images = partial(_images, rec, volumes, grid, bits)
        zero_tail_slices = pairs.zero_tail_slices(rec, slice_bytes, slice_count)
        count = checked_count(len(volumes))
        return VolumeFile(series, count, images, index, zero_tail_slices, clocks_s)

    def _time_between_dumps_s(self, info: SeriesInfo, index: int, clock_s: float) -> float:
        """Return the mean time for each volume since a series' first dump, or 0 for that one."""
        first = self._first_dumps.get(info.key)
        if first is None or first[0] == index:
            first = remember(self._first_dumps, info.key, (index, clock_s))
        first_index, first_clock_s = first
        volumes_apart = index - first_index
        return (clock_s - first_clock_s) / (volumes_apart or 1)


def _read_par(path: Path) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ImageFileError(f"it is beyond the limit of {MAX_TEXT_BYTES:,} bytes for a PAR file")
    content = path.read_bytes()
    try:
        text = content.decode(encoding_of(content)).lstrip("\ufeff")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    if "END OF DATA DESCRIPTION" not in text:
        raise ImageFileError("it is cut short: its last line is missing")
    return text


def _other_kind(general: _General, image_type: int, is_dump: bool) -> str | None:
    """Return what the images are if they are not functional."""
    if image_type not in _PARTS:
        return series_info.DERIVED
    if general.get("diffusion"):
        return series_info.DIFFUSION
    if is_dump or general["max_dynamics"] >= series_info.LONG_SERIES:
        return None
    if "FEEPI" in general.get("tech", ""):
        return None
    return series_info.SPIN_ECHO if general.get("epi_factor", 0) > 1 else series_info.NOT_EPI


def _split_into_volumes(
    rows: np.ndarray, slice_count: int
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Return the rows of each whole volume, and a warning if a partial one follows."""
    volumes: list[np.ndarray] = []
    for numbers in geometry.group_by_volume(rows[["dynamic scan number", "slice number"]].tolist()):
        volume = rows[numbers]
        if len(volume) != slice_count:
            if not volumes:
                raise ImageFileError(f"it lists {len(volume)} of its {slice_count} slices")
            return volumes, (geometry.partial_volume_warning(len(volumes)),)
        volumes.append(volume[np.argsort(volume["slice number"])])
    return volumes, ()


def _grid(general: _General, volume: np.ndarray) -> Grid:
    """Return the grid of one volume's rows."""
    # nibabel checks the rows against the "max_" counts, which are those of the whole file.
    fields = {name: value for name, value in general.items() if not name.startswith("max_")}
    fields["max_slices"] = len(volume)
    centres = volume["image offcentre"]
    if not np.any(general["angulation"]) and not np.any(general["off_center"]):
        # Dumps leave the slab's tilt and offset at zero, and give them only for each slice.
        fields["angulation"] = volume["image angulation"][0]
        fields["off_center"] = centres.mean(axis=0)
    header = parrec.PARRECHeader(fields, volume)
    affine = header.get_affine()
    first_to_last_mm = parrec.PSL_TO_RAS[:3, :3] @ (centres[-1] - centres[0])
    if first_to_last_mm @ affine[:3, 2] < 0:  # The slices run against nibabel's third axis.
        affine[:, 3] += (len(volume) - 1) * affine[:, 2]
        affine[:, 2] *= -1
    return checked_grid(header.get_data_shape()[:3], affine)


def _tr_s(stated: float, measured_s: float, is_dump: bool) -> float | None:
    """Return the stated TR, unless the measured time between volumes disagrees with it.

    The field is labelled ms, but dumps hold seconds in it, and 3D scans the time of one shot.
    """
    stated_s = stated if is_dump and stated <= LONGEST_TR_S else stated / 1000
    tolerance = _TR_TOLERANCE / 10 if is_dump else _TR_TOLERANCE
    if measured_s > 0 and abs(measured_s - stated_s) > tolerance * measured_s:
        return plausible_tr(round(measured_s, 3))
    return plausible_tr(stated_s)


def _images(rec: Path, volumes: list[np.ndarray], grid: Grid, bits: int) -> Iterator[Array3D]:
    """Yield the volumes of a REC file, given the rows of each."""
    dtype = np.dtype(f"<u{bits // 8}")
    slice_bytes = grid.shape[0] * grid.shape[1] * dtype.itemsize
    with rec.open("rb") as stream:
        for volume in volumes:
            raw = bytearray()
            for rec_index in volume["index in REC file"].tolist():
                stream.seek(rec_index * slice_bytes)
                raw += stream.read(slice_bytes)
            stored = np.frombuffer(raw, dtype).reshape(grid.shape, order="F")
            # Each slice has its own scale: the stored integers alone would fake changes of signal.
            with np.errstate(all="ignore"):
                image = as_image(stored * volume["rescale slope"] + volume["rescale intercept"])
            yield image
