"""One alignment from files to files, in this process."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Send, alert
from rtfmri.inputs.scanner.stored import check_skip
from rtfmri.inputs.study.images import read_atlas, read_t1
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.outputs.alignment import messages as news
from rtfmri.outputs.alignment.files import fingerprint, next_files
from rtfmri.outputs.alignment.saving import save
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.results import Results
from rtfmri.outputs.recording.settings import find_recording, open_recording, stored_runs
from rtfmri.outputs.recording.writing import writable_folder
from rtfmri.processing.preprocess.artefacts import first_with_signal
from rtfmri.processing.registration.alignment import align
from rtfmri.processing.registration.head import Unalignable, study_head
from rtfmri.processing.registration.template import check_in_brain


def run(study: StudySettings, to: Path, force: bool, send: Send) -> None:
    """Raise `UserError` if it fails, unless it is to `force` a result."""
    assert study.output.folder is not None
    warnings: list[str] = []
    t1 = read_t1(study.anatomy.t1, warnings) if study.anatomy.t1 else None
    check_in_brain(wanted := read_atlas(study.rois, warnings))
    epi = _read_epi(to, study, send)
    warnings += [
        f"The ROI {name!r} has the EPI's own voxels, and is taken to be in MNI space."
        for name, each in wanted.items()
        if isinstance(each, SpatialImage)
        and np.allclose(each.grid.affine[:, :3], epi.grid.affine[:, :3])
    ]
    out = writable_folder(study.output.folder)
    for text in warnings:
        send(alert("warning", "roi_orientation", text))
    try:
        with threadpool_limits(1):
            head = None if t1 is None else study_head(t1)
            alignment = align(epi, head, study.anatomy.fit == "affine")
            summary = save(files := next_files(out), alignment, wanted, force)
    except Unalignable as error:
        raise UserError(news.failure_text(str(error))) from error
    page = str(files[layout.REPORT])
    if alignment.failure and not force:
        raise UserError(news.failure_text(alignment.failure, page))
    for message in news.of_summary(summary, files.name, fingerprint(epi), page):
        send(message)


def _read_epi(path: Path, study: StudySettings, send: Send) -> SpatialImage:
    """Return the volume that a replay would realign to."""
    files = find_recording(path)
    if files is not None and (reference := Results(files).image(layout.REFERENCE)):
        return reference
    try:
        first, *others = stored_runs(path, open_recording(path), study, send)
        if others:
            raise UserError(
                "It holds several runs. Choose one with series.numbers in a study file."
            )
        check_skip(study.scanner.skip, first.length)
        if (epi := first_with_signal(first.volumes(), study.scanner.skip)) is None:
            raise UserError("It is blank.")
    except UserError as error:
        raise UserError(f"The EPI cannot be used. {error}") from error
    return epi
