"""The names of a recording's folder and files."""

import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import quote

FORMAT_VERSION = 1

# The endings of the files' names, which follow the run's name.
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
"""Copies of what the run was given, so that a replay needs nothing outside its folder."""

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
"""In the table of confounds, as fMRIPrep names them."""

_LONGEST_LABEL_BYTES = 100


@dataclass(frozen=True)
class RunFiles:
    """The paths of a run's files, or of an alignment's or an analysis's. Index it with an ending.

    >>> RunFiles(Path("out/run-001"), "run-001")[BOLD].as_posix()
    'out/run-001/run-001_bold.nii'
    """

    folder: Path
    name: str

    def __getitem__(self, ending: str) -> Path:
        return self.folder / f"{self.name}_{ending}"


def z_map_ending(contrast: str, window: bool) -> str:
    """Return the ending of a contrast's z-map: of the whole run, or of the sliding `window`.

    >>> z_map_ending("go/stop", window=False)
    'contrast-go%2Fstop_stat-z_statmap.nii.gz'
    """
    description = "desc-window_" if window else ""
    return contrast_ending(contrast, f"{description}stat-z_statmap.nii.gz")


def contrast_ending(contrast: str, rest: str) -> str:
    """Return the ending of any file that belongs to a contrast."""
    return f"contrast-{escaped(contrast)}_{rest}"


def roi_ending(name: str, state: Literal["given", "used", "made"] = "used") -> str:
    """Return the ending of an ROI's image: as given, as used, or as the operator made it."""
    return f"label-{escaped(name)}_desc-{state}_roi.nii.gz"


def escaped(name: str) -> str:
    """Make a user's name for something safe as part of a file's name.

    Characters that a file system could misread are written as in a URL. A long name is cut short
    and given a hash, so that it stays distinct.
    """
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
    """Return the name of a folder, which its files' names begin with.

    >>> run_name("sub-01", 2), run_name(None, 1, "analysis")
    ('sub-01_run-002', 'analysis-001')
    """
    return f"{label}_{kind}-{number:03d}" if label else f"{kind}-{number:03d}"


def claim_folder(
    out: Path,
    label: str | None,
    at_least: int = 1,
    announce: Callable[[str], object] | None = None,
    kind: str = "run",
) -> tuple[RunFiles, int]:
    """Make a new run's folder in `out`, and return its files and its number.

    The number is above any there of this label and kind, and no less than `at_least`.

    `announce` is given the name before the folder is made, so that no crash leaves one unknown.
    """
    out.mkdir(parents=True, exist_ok=True)
    prefix = run_name(label, 0, kind).removesuffix("000")
    pattern = re.compile(re.escape(prefix) + r"(\d+)")
    taken = [int(match[1]) for path in out.iterdir() if (match := pattern.fullmatch(path.name))]
    number = max(at_least, max(taken, default=0) + 1)
    while True:
        name = run_name(label, number, kind)
        if announce is not None:
            announce(name)
        try:
            (out / name).mkdir()
        except FileExistsError:  # Another server shares the folder.
            number += 1
        else:
            return RunFiles(out / name, name), number
