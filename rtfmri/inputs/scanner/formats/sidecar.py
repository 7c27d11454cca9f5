"""The BIDS sidecar of a NIfTI or Analyze file, whose timing takes precedence over the header's."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtfmri.core.errors import UserError
from rtfmri.core.image import LONGEST_TR_S, Series
from rtfmri.core.text_files import read_text
from rtfmri.inputs.scanner.formats import series_info
from rtfmri.inputs.scanner.volume_file import SeriesInfo


def with_sidecar(series: Series, info: SeriesInfo, path: Path) -> tuple[Series, SeriesInfo]:
    """Add what the sidecar of the image at `path` says: ``NAME.json``, or else ``bold.json``.

    A sidecar that cannot be used adds only a warning.
    """
    stem = re.sub(r"(\.nii|\.hdr)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
    if path.with_name(f"{stem}.bval").is_file():
        info = replace(info, other_kind=series_info.DIFFUSION)
    sidecar = path.with_name(f"{stem}.json")
    if not sidecar.is_file():
        sidecar = path.with_name("bold.json")
    if not sidecar.is_file():
        return series, info
    try:
        fields = json.loads(read_text(sidecar, "the file"))
        if not isinstance(fields, dict):
            raise ValueError("It must hold one JSON object")
        series = _updated_series(series, fields)
    except (UserError, ValueError) as error:
        return series.with_warning(f"The JSON sidecar is not used. {str(error).rstrip('.')}."), info
    info = _updated_info(replace(info, number=series.number), fields)
    return replace(series, scanner_corrected=info.corrected), info


def _updated_info(info: SeriesInfo, fields: dict[str, object]) -> SeriesInfo:
    """Take the sidecar's description, kind of scan, part and echo."""
    description = str(fields.get("SeriesDescription") or "")
    echo = fields.get("EchoNumber")
    image_type = fields.get("ImageType")
    words = [str(word) for word in image_type] if isinstance(image_type, list) else []
    return replace(
        info,
        description=description,
        other_kind=info.other_kind or series_info.kind_by_name(description),
        part=series_info.part_in(words),
        echo=echo if isinstance(echo, int) and echo > 0 else 1,
        corrected=series_info.is_corrected(words, description),
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _updated_series(series: Series, fields: dict[str, Any]) -> Series:
    """Take the sidecar's TR, series number and slice times. Raises `ValueError` for bad ones."""
    if (tr_s := fields.get("RepetitionTime")) is not None:
        if not _is_number(tr_s) or not 0 < tr_s <= LONGEST_TR_S:
            raise ValueError(f"RepetitionTime must be a number of seconds, not {tr_s!r}")
        series = replace(series, tr_s=float(tr_s))
    if isinstance(number := fields.get("SeriesNumber"), int):
        series = replace(series, number=number)
    if (times := fields.get("SliceTiming")) is None:
        return series
    direction = fields.get("SliceEncodingDirection") or "ijk"[series.slice_axis]
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise ValueError(f"SliceEncodingDirection cannot be {direction!r}")
    axis = "ijk".index(direction[0])
    slices = series.grid.shape[axis]
    if not isinstance(times, list) or len(times) != slices or not all(map(_is_number, times)):
        text = f"SliceTiming in the JSON sidecar is not used: it must list {slices} numbers."
        return series.with_warning(text)
    ordered = times[::-1] if direction.endswith("-") else times
    return replace(series, slice_times_s=tuple(map(float, ordered)), slice_axis=axis)
