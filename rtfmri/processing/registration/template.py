"""The MNI template and its tissue maps, which ship inside nilearn."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, SpatialImage, as_image
from rtfmri.core.rois import Region, Tissue, weights_on

NAME = "MNI152NLin2009aSym"
_BOX = np.s_[15:182, 15:220, :166]
"""The brain, with about a centimetre around it."""


@dataclass(frozen=True)
class Template:
    """The average brain of MNI space: images from 0 to 1 at 1 mm, and zero outside the brain."""

    t1: SpatialImage
    brain: SpatialImage
    tissues: tuple[SpatialImage, ...]
    """Grey matter, white matter and fluid. They add up to `brain`."""


@cache
def load_template() -> Template:
    """Read the template, once in each process."""
    t1, grey, white = map(read_map, ("t1", "gm", "wm"))
    brain = as_image(t1.data > 0.1)
    fluid = np.maximum(1 - grey.data - white.data, 0)
    share = brain / (grey.data + white.data + fluid)
    grey, white, csf = (
        SpatialImage(each * share, t1.grid) for each in (grey.data, white.data, fluid)
    )
    return Template(t1, SpatialImage(brain, t1.grid), (grey, white, csf))


def check_in_brain(regions: Mapping[str, Region | Tissue]) -> None:
    """Refuse a region that misses the template's brain, and so cannot be in MNI space."""
    for name, region in regions.items():
        if not isinstance(region, str):
            brain = _coarse_brain()
            if not brain.data[weights_on(region, brain.grid) > 0].any():
                raise UserError(
                    f"The ROI {name!r} lies outside the template's brain. It must be in MNI space."
                )


@cache
def _coarse_brain() -> SpatialImage:
    t1 = read_map("t1")
    data = as_image(t1.data[::3, ::3, ::3])
    return SpatialImage(data, Grid(data.shape, t1.grid.affine @ np.diag([3, 3, 3, 1])))


def read_map(kind: str) -> SpatialImage:
    """Return the template's "t1", "gm" or "wm" image, cut to the brain and scaled to reach 1."""
    cut = _nilearn_image(kind).slicer[_BOX]
    data = as_image(cut.dataobj)
    return SpatialImage(data / data.max(), Grid(data.shape, cut.affine))


def bundled_file(kind: str) -> Path:
    """Return where nilearn is known to keep an image of the template. It does not promise to."""
    spec = find_spec("nilearn")
    assert spec is not None
    assert spec.origin is not None
    name = f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    return Path(spec.origin).parent / "datasets" / "data" / name


def _nilearn_image(kind: str) -> nib.Nifti1Image:
    # Importing nilearn would add over a second to the server's start, so its file is tried first.
    path = bundled_file(kind)
    if path.exists():
        return nib.Nifti1Image.from_filename(path)
    from nilearn import datasets

    loaders = {
        "t1": datasets.load_mni152_template,
        "gm": datasets.load_mni152_gm_template,
        "wm": datasets.load_mni152_wm_template,
    }
    return loaders[kind](resolution=1)
