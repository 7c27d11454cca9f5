"""The BIDS sidecars of a NIfTI or Analyze file, whose timing takes precedence over the header's."""

import json
import math
import os
import re
import reprlib
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import LONGEST_TR_S, Series
from rtfmri.core.limits import MAX_NESTING, MAX_SIDECAR_BYTES
from rtfmri.core.text_files import is_nested_deeper, read_text
from rtfmri.inputs.scanner.formats import dicom, geometry, series_info
from rtfmri.inputs.scanner.volume_file import SeriesInfo

_Fields = dict[str, object]

_BIDS_STEM = re.compile(r"([a-zA-Z0-9]+-[a-zA-Z0-9+]+_){1,10}[a-zA-Z0-9]+")
"""Entities such as ``task-rest``, and then a suffix such as ``bold``."""
_FOLDERS_IN_SUBJECT = 3
"""An image lies at most in ``sub-01/ses-1/func``."""
_EVEN_S = 0.001
"""Volumes whose distances differ by no more than this are evenly spaced."""


class Sidecar(NamedTuple):
    """An image's series, with what its sidecars add."""

    series: Series
    info: SeriesInfo
    clock_s: float | None = None
    """The time of day at which the image was taken."""


def with_sidecar(series: Series, info: SeriesInfo, path: Path) -> Sidecar:
    """Add what the sidecars of the image at `path` say.

    A file or a field that cannot be used adds only a warning.
    """
    stem = re.sub(r"(\.nii|\.hdr)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
    if path.with_name(f"{stem}.bval").is_file():
        info = replace(info, other_kind=series_info.DIFFUSION)
    fields: _Fields = {}
    for sidecar in _sidecars(path, stem):
        try:
            fields |= _read(sidecar)
        except (UserError, ValueError) as error:
            which = "The" if sidecar.stem in (stem, "bold") else "An inherited"
            text = f"{which} JSON sidecar is not used. {str(error).rstrip('.')}."
            series = series.with_warning(text)
    if not fields:
        return Sidecar(series, info)
    series = _with_slice_times(_with_tr(series, fields), fields)
    info = _updated_info(info, fields)
    series = replace(series, number=info.number, scanner_corrected=info.corrected)
    return Sidecar(series, info, dicom.clock_s(str(fields.get("AcquisitionTime"))))


def _sidecars(path: Path, stem: str) -> list[Path]:
    """Return the sidecars of an image. Each overrides the fields of those before it.

    By BIDS' principle of inheritance, a file applies if it lies beside the image or above it, has
    the same suffix, and has no entity that the image lacks. Any other image has ``NAME.json``, or
    else ``bold.json``.
    """
    names, folders = [f"{stem}.json"], [path.parent]
    if _BIDS_STEM.fullmatch(stem):
        *entities, suffix = stem.split("_")
        folders = _folders_from_root(path, entities[0])
        # Trying each name is quicker than listing an export folder of thousands of files.
        names = [
            "_".join([*some, f"{suffix}.json"])
            for count in range(len(entities) + 1)
            for some in combinations(entities, count)
        ]
    # A link to a file that is not there, as DataLad leaves them, must not pass in silence.
    found = [
        folder / name for folder in folders for name in names if os.path.lexists(folder / name)
    ]
    if found:
        return found
    fallbacks = (path.with_name(f"{stem}.JSON"), path.with_name("bold.json"))
    return [fallback for fallback in fallbacks if fallback.is_file()][:1]


def _folders_from_root(path: Path, subject: str) -> list[Path]:
    """Return the folders from a dataset's root down to an image, or just the image's own."""
    # Links are not followed, since DataLad's lead out of the tree.
    parents = list(Path(os.path.normpath(path.absolute())).parents)
    for depth, folder in enumerate(parents[: _FOLDERS_IN_SUBJECT + 1]):
        is_above_subject = depth > 0 and parents[depth - 1].name == subject
        if is_above_subject or (folder / "dataset_description.json").is_file():
            return parents[depth::-1] if subject.startswith("sub-") else parents[:1]
    return parents[:1]


def _read(sidecar: Path) -> _Fields:
    """Return a file's fields. Raises `UserError` or `ValueError` if it cannot be used."""
    try:
        size = sidecar.stat().st_size
    except OSError as error:
        raise UserError(f"Cannot read the file: {cause(error)}") from error
    if not sidecar.is_file():
        raise ValueError("It is not a plain file")
    if size > MAX_SIDECAR_BYTES:
        raise ValueError(f"It is beyond the limit of {MAX_SIDECAR_BYTES:,} bytes")
    too_deep = f"It is nested beyond the limit of {MAX_NESTING} levels"
    try:
        # Whole numbers are read as floats, since Python's own may be too long to convert.
        text = read_text(sidecar, "the file", MAX_SIDECAR_BYTES)
        fields = json.loads(text, parse_int=float, strict=False)
    except RecursionError:
        raise ValueError(too_deep) from None
    if not isinstance(fields, dict):
        raise ValueError("It must hold one JSON object")
    if is_nested_deeper(fields, MAX_NESTING):
        raise ValueError(too_deep)
    return fields


def _number(value: object) -> float | None:
    """Return a finite number, also from text.

    >>> _number(7.0), _number(" 1.5"), _number("n/a"), _number(True)
    (7.0, 1.5, None, None)
    """
    if not isinstance(value, float | str):
        return None
    try:
        number = float(value)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _whole_number(value: object) -> int | None:
    number = _number(value)
    return (
        int(number) if number is not None and number.is_integer() and abs(number) < 2**53 else None
    )


def _numbers(value: object) -> list[float]:
    """Return a list's numbers; none unless all of it is numbers."""
    members = value if isinstance(value, list) else [value]
    numbers = [number for number in map(_number, members) if number is not None]
    return numbers if len(numbers) == len(members) else []


def _updated_info(info: SeriesInfo, fields: _Fields) -> SeriesInfo:
    """Take the series' number and description, and its kind of scan, part and echo."""
    description = str(fields.get("SeriesDescription") or "")
    image_type = fields.get("ImageType")
    if isinstance(image_type, str):  # As DICOM writes it.
        image_type = image_type.split("\\")
    words = [str(word).upper() for word in image_type] if isinstance(image_type, list) else []
    return replace(
        info,
        number=_whole_number(fields.get("SeriesNumber")),
        description=description,
        other_kind=info.other_kind or series_info.kind_by_name(description),
        part=series_info.part_in(words),
        echo=max(_whole_number(fields.get("EchoNumber")) or 1, 1),
        corrected=series_info.is_corrected(words, description),
    )


def _with_tr(series: Series, fields: _Fields) -> Series:
    """Take RepetitionTime or, for a scan with pauses, the time between its volumes' onsets."""
    if (stated := fields.get("RepetitionTime")) is not None:
        tr_s = _number(stated)
        if tr_s is not None and 0 < tr_s <= LONGEST_TR_S:
            return replace(series, tr_s=tr_s)
        shown = reprlib.repr(stated) if tr_s is None else f"{tr_s:g}"
        return series.with_warning(
            "RepetitionTime in the JSON sidecar is not used: it must be a number of seconds "
            f"up to {LONGEST_TR_S:g}, not {shown}. Give --tr (scanner.tr_s)."
        )
    steps_s = np.diff(_numbers(fields.get("VolumeTiming")))
    if len(steps_s) == 0:
        return series
    if np.ptp(steps_s) <= _EVEN_S and 0 < steps_s.mean() <= LONGEST_TR_S:
        return replace(series, tr_s=round(float(steps_s.mean()), 6))
    return series.with_warning(
        f"By VolumeTiming in the JSON sidecar, the volumes are {steps_s.min():.4g} to "
        f"{steps_s.max():.4g} s apart. The analysis needs one steady TR: see --tr (scanner.tr_s)."
    )


def _with_slice_times(series: Series, fields: _Fields) -> Series:
    if (stated := fields.get("SliceTiming")) is None:
        return series
    unused = "SliceTiming in the JSON sidecar is not used"
    direction = fields.get("SliceEncodingDirection") or "ijk"[series.slice_axis]
    if not isinstance(direction, str) or direction not in ("i", "j", "k", "i-", "j-", "k-"):
        shown = reprlib.repr(direction)
        return series.with_warning(f"{unused}: SliceEncodingDirection cannot be {shown}.")
    axis = "ijk".index(direction[0])
    slices = series.grid.shape[axis]
    times_s = _numbers(stated)
    if len(times_s) != slices:
        return series.with_warning(f"{unused}: it must list {slices} numbers.")
    if geometry.all_at_once(times_s):
        without = replace(series, slice_times_s=None)
        return without.with_warning(f"{unused}: it gives all slices the same time.")
    ordered = times_s[::-1] if direction.endswith("-") else times_s
    return replace(series, slice_times_s=tuple(ordered), slice_axis=axis)
