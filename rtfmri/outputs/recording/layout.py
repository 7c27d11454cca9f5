"""The names of a recording's files."""

import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import quote

FORMAT_VERSION = 1

BOLD = "bold.nii"
SIDECAR = "bold.json"
MESSAGES = "messages.jsonl"
TRUE_MESSAGES = "desc-unblinded_results.jsonl"
SETTINGS = "settings.json"
CONFOUNDS = "desc-confounds_timeseries.tsv"
REFERENCE = "boldref.nii.gz"
MASK = "desc-brain_mask.nii.gz"
MODEL = "model.npz"
REPORT = "report.html"
UNBLINDED_REPORT = "desc-unblinded_report.html"
CALIBRATION = "calibration.html"
MNI_POINTS = "from-MNI152NLin2009aSym_to-epi_mode-image_xfm.nii.gz"
RESULTING_ROIS = ("_desc-used_roi.nii.gz", "_desc-made_roi.nii.gz")
GIVEN = {
    "reference": "desc-given_boldref.nii.gz",
    "mask": "desc-given_mask.nii.gz",
    "model": "desc-given_classifier.npz",
    "sham": "desc-given_sham.jsonl",
}

_LONGEST_LABEL_BYTES = 100


@dataclass(frozen=True)
class RunFiles:
    folder: Path
    name: str

    def __getitem__(self, ending: str) -> Path:
        return self.folder / f"{self.name}_{ending}"


def z_map_ending(contrast: str, window: bool) -> str:
    """Return the end of a map's name.

    >>> z_map_ending("go/stop", window=False)
    'contrast-go%2Fstop_stat-z_statmap.nii.gz'
    """
    return contrast_ending(contrast, f"{'desc-window_' * window}stat-z_statmap.nii.gz")


def contrast_ending(contrast: str, rest: str) -> str:
    return f"contrast-{escaped(contrast)}_{rest}"


def roi_ending(name: str, state: Literal["given", "used", "made"] = "used") -> str:
    """Return the end of an ROI's name: as given, as used, or as the operator made it."""
    return f"label-{escaped(name)}_desc-{state}_roi.nii.gz"


def escaped(name: str) -> str:
    """Characters that a file system could misread are written as in a URL."""
    label = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|%]', lambda match: f"%{ord(match[0]):02X}", name)
    try:
        os.fsencode(label)
    except UnicodeEncodeError:  # The system's locale has no such letters.
        label = quote(name, safe=" ")
    if len(encoded := label.encode()) > _LONGEST_LABEL_BYTES:
        start = encoded[: _LONGEST_LABEL_BYTES - 9].decode(errors="ignore")
        label = f"{start}~{hashlib.sha256(encoded).hexdigest()[:8]}"
    return label


def run_name(label: str | None, number: int, kind: str = "run") -> str:
    return f"{label}_{kind}-{number:03d}" if label else f"{kind}-{number:03d}"


def claim_folder(
    out: Path,
    label: str | None,
    at_least: int = 1,
    announce: Callable[[str], object] = str,
    kind: str = "run",
) -> tuple[RunFiles, int]:
    """Make and return a folder, and its number: one above any in `out` of this label and kind.

    `announce` is given the name before the folder is made, so that no crash leaves one unknown.
    """
    out.mkdir(parents=True, exist_ok=True)
    pattern = re.compile(re.escape(run_name(label, 0, kind)[:-3]) + r"(\d+)")
    taken = [int(match[1]) for path in out.iterdir() if (match := pattern.fullmatch(path.name))]
    number = max(at_least, max(taken, default=0) + 1)
    while True:
        name = run_name(label, number, kind)
        announce(name)
        try:
            (out / name).mkdir()
        except FileExistsError:  # Another server shares the folder.
            number += 1
        else:
            return RunFiles(out / name, name), number
