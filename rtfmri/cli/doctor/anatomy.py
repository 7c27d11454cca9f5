"""Checking a study's T1 image and its regions of MNI space."""

from collections.abc import Iterator

from rtfmri.cli.doctor.findings import Finding
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.images import read_t1
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.registration.template import check_in_brain


def check_anatomy(plan: Plan) -> Iterator[Finding]:
    if plan.study.anatomy.t1 is not None or plan.atlas:
        try:
            check_in_brain(plan.atlas)
            yield from _findings(plan)
        except UserError as error:
            yield Finding("fail", "Anatomy", str(error))


def _findings(plan: Plan) -> Iterator[Finding]:
    """Importing these compiles their kernels, so that the first visit need not."""
    from rtfmri.processing.registration.alignment import align
    from rtfmri.processing.registration.head import study_head

    settings, head = plan.study.anatomy, None
    if settings.t1 is None:
        yield Finding("warn", "Anatomy", "There is no T1 image, so the ROIs will be less exact.")
    else:
        head = study_head(read_t1(settings.t1))
        yield Finding("ok", "Anatomy", "The template fits the T1 image.")
    if plan.target is not None:
        failure = align(plan.target, head, settings.fit == "affine").failure
        yield Finding("fail" if failure else "ok", "Anatomy", failure or "It fits the reference.")
    elif plan.atlas and 1 not in (*plan.study.localizer.runs, *plan.study.calibration.runs):
        text = "With no reference, the first run lacks these ROIs. Begin with a short EPI scan."
        yield Finding("warn", "Anatomy", text)
