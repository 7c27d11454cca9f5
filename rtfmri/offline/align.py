"""``rtfmri align``: bringing a T1 image and ROIs of MNI space onto an EPI, from files to files."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.results import Notify, Send
from rtfmri.inputs.scanner.stored import check_skip
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.image_files import open_header
from rtfmri.inputs.study.image_places import header_warnings
from rtfmri.inputs.study.image_warnings import ExpectedScan, ImageWarning, alerts_for
from rtfmri.inputs.study.images import read_epi, read_pending_rois, read_t1, t1_warnings
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.alignment.files import fingerprint, next_files
from rtfmri.outputs.alignment.messages import announcements, failure_text
from rtfmri.outputs.alignment.saving import save
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.reading import Recording, stored_runs
from rtfmri.outputs.recording.writing import writable_folder
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.preprocess.stage import own_reference
from rtfmri.processing.registration.alignment import align
from rtfmri.processing.registration.head import Unalignable, study_head
from rtfmri.processing.registration.template import check_in_brain


def align_files(settings: StudySettings, to: Path, force: bool, send: Send) -> None:
    """Align a study's anatomy to an EPI, and write the results in its output folder.

    Args:
        settings: Name the T1 image, the ROIs and the output folder.
        to: The EPI: a volume, a 4D file, scanner files or a recorded run.
        force: Write the files even if the alignment fails its checks.
        send: Is given the warnings, and the announcements of what was written.

    Raises:
        UserError: If an input cannot be used, or the alignment fails and is not forced.
    """
    assert settings.output.folder is not None
    warnings = t1_warnings(settings.anatomy.t1)
    t1 = read_t1(settings.anatomy.t1) if settings.anatomy.t1 else None
    rois = read_pending_rois(settings.rois, warnings)
    check_in_brain(rois)
    epi = _read_epi(to, settings, send, warnings)
    doubted = {warning.setting for warning in warnings if type(warning) is ImageWarning}
    for name, roi in rois.items():
        if isinstance(roi, SpatialImage) and np.allclose(
            roi.grid.affine[:, :3], epi.grid.affine[:, :3]
        ):
            text = f"The ROI {name!r} has the EPI's own voxels, and is taken to be in MNI space."
            if ("rois", name) not in doubted:
                warnings.append(ImageWarning(("rois", name), text))
    out = writable_folder(settings.output.folder)
    for alert in alerts_for(warnings, ExpectedScan()):
        send(alert)
    try:
        with threadpool_limits(1):
            head = None if t1 is None else study_head(t1)
            alignment = align(epi, head, settings.anatomy.fit == "affine")
            files = next_files(out)
            summary = save(files, alignment, rois, force)
    except Unalignable as error:
        raise UserError(failure_text(str(error))) from error
    page = str(files[layout.REPORT])
    if alignment.failure and not force:
        raise UserError(failure_text(alignment.failure, page))
    for result in announcements(summary, files.name, fingerprint(epi), page):
        send(result)


def _read_epi(
    path: Path, settings: StudySettings, notify: Notify, warnings: list[ImageWarning]
) -> SpatialImage:
    """Return the volume that a replay would realign to."""
    recording = Recording.find(path)
    if recording is not None and (reference := recording.image(layout.REFERENCE)):
        return reference
    if file := open_header(path, "EPI"):
        if file.count == 1:
            check_skip(settings.scanner.skip, 1)
            return read_epi(file, ("--to",), warnings)
        warnings += header_warnings(file, ("--to",))
    try:
        first, *others = stored_runs(path, Recording.open(path), settings, notify)
        if others:
            raise UserError(
                "It holds several runs. Choose one with series.numbers in a study file."
            )
        check_skip(settings.scanner.skip, first.length)
        config = load_study(validate({"scanner": {"skip": settings.scanner.skip}})).run_config()
        backend = open_devices(ComputeSettings(device="cpu")).cpu
        if (epi := own_reference(first.volumes(), config, backend)) is None:
            raise UserError("It is blank.")
    except UserError as error:
        raise UserError(f"The EPI cannot be used. {error}") from error
    return epi
