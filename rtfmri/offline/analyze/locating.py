"""Where a run lies in a person's anatomy and in MNI space."""

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.inputs.study.images import read_t1
from rtfmri.offline.analyze.jobs import Job
from rtfmri.outputs.alignment.files import fingerprint
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.transforms import DisplacementField

if TYPE_CHECKING:
    from rtfmri.processing.registration.head import Head


class Location(NamedTuple):
    t1: SpatialImage | None = None
    """On the run's grid."""
    mni: DisplacementField | None = None
    page: str | None = None


def locate(job: Job, reference: SpatialImage) -> Location:
    """Align the study's T1 image. With none, a recording may have been aligned when it was made."""
    if job.study.anatomy.t1 is not None:
        return _aligned(job.study.anatomy.t1, job.study.anatomy.fit == "affine", reference)
    if (recording := job.source.recording) is not None:
        then = recording.image(layout.REFERENCE)
        if then is not None and fingerprint(then) == fingerprint(reference):
            return Location(mni=recording.mni)
    return Location()


def _aligned(t1: Path, affine: bool, reference: SpatialImage) -> Location:
    # Importing these loads kernels that most analyses do not need.
    from rtfmri.outputs.alignment.page import page_html
    from rtfmri.outputs.alignment.saving import Regions, mni_points, summary_of
    from rtfmri.processing.registration.alignment import align

    alignment = align(reference, _head(t1), affine)
    if alignment.failure:
        raise UserError(f"The alignment has failed. {alignment.failure}")
    page = page_html("Alignment", alignment, {}, summary_of(alignment, Regions()), True)
    return Location(alignment.on_epi("brain")[0], mni_points(alignment), page)


@lru_cache(maxsize=1)
def _head(t1: Path) -> "Head":
    from rtfmri.processing.registration.head import study_head

    return study_head(read_t1(t1))
