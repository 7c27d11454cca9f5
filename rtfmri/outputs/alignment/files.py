"""The names of an alignment's files, and reading back what a server needs of them."""

import re
import zlib
from pathlib import Path

from rtfmri.core.image import SpatialImage, as_image
from rtfmri.core.rois import cropped
from rtfmri.inputs.study.resources import PlacedRois
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles, run_name
from rtfmri.outputs.recording.writing import read_written_image

FORMAT_VERSION = 1
KIND = "alignment"
"""What the name of an alignment begins with, as in ``alignment-001``."""

# The endings of its files' names.
SUMMARY = "alignment.json"
T1 = "space-epi_T1w.nii.gz"
BRAIN = "space-epi_desc-brain_T1w.nii.gz"
T1_TO_EPI = "from-T1w_to-epi_mode-image_xfm.txt"
EPI_TO_MNI = "from-epi_to-MNI152NLin2009aSym_mode-image_xfm.nii.gz"


def roi_ending(name: str) -> str:
    """Return the ending of an ROI that has been placed on the reference."""
    return f"space-epi_label-{layout.escaped(name)}_roi.nii.gz"


def tissue_ending(label: str, suffix: str) -> str:
    """Return the ending of a tissue's image, with its BIDS `suffix`."""
    return f"space-epi_label-{label}_{suffix}.nii.gz"


def next_files(folder: Path) -> RunFiles:
    """Return the files of a new alignment in a folder, numbered above any that are there."""
    pattern = re.compile(rf"{KIND}-(\d+)")
    taken = [int(match[1]) for path in folder.iterdir() if (match := pattern.match(path.name))]
    return RunFiles(folder, run_name(None, max(taken, default=0) + 1, KIND))


def fingerprint(reference: SpatialImage) -> str:
    """Return a checksum that tells one reference from another, also after a restart."""
    checksum = zlib.crc32(reference.grid.affine.tobytes())
    checksum = zlib.crc32(as_image(reference.data).T.data, checksum)
    return f"{checksum:08x}"


def read_placed_rois(files: RunFiles, names: list[str]) -> PlacedRois:
    """Read the ROIs that an alignment has placed, and their reference."""
    rois = {name: cropped(read_written_image(files[roi_ending(name)])) for name in names}
    return PlacedRois(read_written_image(files[layout.REFERENCE]), rois)
