"""Checking a study's T1 image and its regions of MNI space."""

from collections.abc import Iterator

from rtfmri.cli.doctor.findings import Finding
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.images import read_t1
from rtfmri.inputs.study.study import Study
from rtfmri.processing.registration.template import check_in_brain


def check_anatomy(study: Study) -> Iterator[Finding]:
    """Try the alignment that the server would make, if the study calls for one."""
    if study.settings.anatomy.t1 is not None or study.resources.pending_rois:
        try:
            check_in_brain(study.resources.pending_rois)
            yield from _findings(study)
        except UserError as error:
            yield Finding("fail", "Anatomy", str(error))


def _findings(study: Study) -> Iterator[Finding]:
    # Importing these compiles their kernels, so that the first visit need not.
    from rtfmri.processing.registration.alignment import align
    from rtfmri.processing.registration.head import study_head

    settings, head = study.settings.anatomy, None
    if settings.t1 is None:
        yield Finding("warn", "Anatomy", "There is no T1 image, so the ROIs will be less exact.")
    else:
        head = study_head(read_t1(settings.t1))
        yield Finding("ok", "Anatomy", "The template fits the T1 image.")
    if study.resources.motion_reference is not None:
        failure = align(study.resources.motion_reference, head, settings.fit == "affine").failure
        yield Finding("fail" if failure else "ok", "Anatomy", failure or "It fits the reference.")
    elif study.resources.pending_rois and 1 not in study.runs:
        text = "With no reference, the first run lacks these ROIs. Begin with a short EPI scan."
        yield Finding("warn", "Anatomy", text)
