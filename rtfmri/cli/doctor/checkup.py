"""All the checks, in order. One that fails does not keep the others from being made."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from rtfmri.cli.doctor import Finding, computer
from rtfmri.cli.doctor.site import Site
from rtfmri.cli.doctor.study import (
    check_anatomy,
    check_feedback,
    check_files,
    check_heads,
    check_images,
    without_image_warnings,
)
from rtfmri.core.errors import UserError
from rtfmri.core.results import RunRole
from rtfmri.inputs.study.file import RawSettings, merge, read_settings, validate
from rtfmri.inputs.study.resources import Resources
from rtfmri.inputs.study.schema.feedback import DenoiseSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import RunKind, Study, load_study
from rtfmri.processing.plugins.host import Plugins


def examine(study_file: Path | None, given: RawSettings, folder: Path | None) -> Iterator[Finding]:
    """Check the install, the study, the folders and ports, and the site's files in `folder`.

    `given` are the settings from the command line.
    """
    settings = validate(given)
    try:
        if study_file is not None:
            settings = validate(merge(read_settings(study_file), given))
            yield Finding("ok", "Study file", f"{study_file} is sound.")
    except UserError as error:
        yield Finding("fail", "Study file", str(error))
    findings, backend = computer.check_install(settings)
    yield from findings
    try:
        study = load_study(settings)
    except UserError as error:
        yield Finding("fail", "Study's files", str(error))
        study = _without_its_files(settings)
    yield from check_files(study)
    yield from check_feedback(study)
    yield from check_anatomy(study)
    if folder is None and backend is not None:  # Trying a site's runs tells of the same.
        yield from check_heads(study, backend)
    site = None
    if folder is not None:
        try:
            site = Site(folder, without_image_warnings(study))
        except UserError as error:
            yield Finding("fail", "Site's files", str(error))
    yield from check_images(study, site.runs if site else ())
    yield computer.check_export(settings)
    yield computer.check_output(settings, site.shape if site else None)
    yield computer.check_network(settings.network)
    yield from computer.check_dashboard(settings)
    yield from computer.check_bridges(study)
    with ExitStack() as stack:
        plugins = None
        try:
            plugins = stack.enter_context(Plugins(settings.plugins, patient=True))
            for name in settings.plugins:
                yield Finding("ok", "Plug-in", f"{name!r} loads.")
        except UserError as error:
            yield Finding("fail", "Plug-in", str(error))
        if site is not None:
            yield from site.findings(backend, plugins)


def _without_its_files(settings: StudySettings) -> Study:
    """Return as much of a study as the other checks can use, if its files cannot be read."""
    bare = settings.model_copy(update={"rois": {}, "signals": {}, "denoise": DenoiseSettings()})
    task = RunKind(RunRole.TASK, (), {}, settings.scanner.volumes, settings.glm)
    return Study(bare, {RunRole.TASK: task}, {}, Resources())
