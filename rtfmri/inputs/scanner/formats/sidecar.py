"""The BIDS sidecar of a NIfTI or Analyze file."""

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


def with_sidecar(series: Series, label: SeriesInfo, path: Path) -> tuple[Series, SeriesInfo]:
    """Add what ``NAME.json`` says, or else ``bold.json``."""
    stem = re.sub(r"(\.nii|\.hdr)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
    if path.with_name(f"{stem}.bval").is_file():
        label = replace(label, other_kind=series_info.DIFFUSION)
    for sidecar in (path.with_name(f"{stem}.json"), path.with_name("bold.json")):
        if sidecar.is_file():
            try:
                fields = json.loads(read_text(sidecar, "the file"))
                if not isinstance(fields, dict):
                    raise ValueError("It must hold one JSON object")
                series = _apply(series, fields)
            except (UserError, ValueError) as error:
                text = f"The JSON sidecar is not used. {str(error).rstrip('.')}."
                return replace(series, warnings=(*series.warnings, text)), label
            label = _relabel(replace(label, number=series.number), fields)
            return replace(series, scanner_corrected=label.corrected), label
    return series, label


def _relabel(label: SeriesInfo, fields: dict[str, object]) -> SeriesInfo:
    description, echo = str(fields.get("SeriesDescription") or ""), fields.get("EchoNumber")
    words = (
        [str(word) for word in kinds] if isinstance(kinds := fields.get("ImageType"), list) else []
    )
    return replace(
        label,
        description=description,
        other_kind=label.other_kind or series_info.kind_by_name(description),
        part=series_info.part_in(words),
        echo=echo if isinstance(echo, int) and echo > 0 else 1,
        corrected=series_info.is_corrected(words, description),
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _apply(series: Series, fields: dict[str, Any]) -> Series:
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
        return replace(series, warnings=(*series.warnings, text))
    ordered = times[::-1] if direction.endswith("-") else times
    return replace(series, slice_times_s=tuple(map(float, ordered)), slice_axis=axis)
