"""All the checks, in order. One that fails does not keep the others from being made."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from rtfmri.cli.doctor import feedback, setup
from rtfmri.cli.doctor.anatomy import check_anatomy
from rtfmri.cli.doctor.findings import Finding
from rtfmri.cli.doctor.site import Site
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.file import RawSettings, merge, read_settings, validate
from rtfmri.inputs.study.schema.feedback import DenoiseSettings
from rtfmri.inputs.study.study import Plan, make_plan
from rtfmri.processing.plugins.host import Plugins


def examine(study_file: Path | None, given: RawSettings, folder: Path | None) -> Iterator[Finding]:
    """`given` are the settings from options, and `folder` holds a site's files."""
    study = validate(given)
    try:
        if study_file is not None:
            study = validate(merge(read_settings(study_file), given))
            yield Finding("ok", "Study file", f"{study_file} is sound.")
    except UserError as error:
        yield Finding("fail", "Study file", str(error))
    findings, backend = setup.check_install(study)
    yield from findings
    plan = Plan(study.model_copy(update={"rois": {}, "signals": {}, "denoise": DenoiseSettings()}))
    try:
        plan = make_plan(study)
    except UserError as error:
        yield Finding("fail", "Study's files", str(error))
    yield from setup.check_plan(plan)
    yield from feedback.check_feedback(plan)
    yield from check_anatomy(plan)
    site = None
    try:
        site = None if folder is None else Site(folder, plan)
    except UserError as error:
        yield Finding("fail", "Site's files", str(error))
    yield setup.check_export(study)
    yield setup.check_output(study, site.shape if site else None)
    yield setup.check_network(study.network)
    yield from setup.check_dashboard(study)
    yield from feedback.check_bridges(plan)
    with ExitStack() as stack:
        plugins = None
        try:
            plugins = stack.enter_context(Plugins(study.plugins, patient=True))
            yield from (Finding("ok", "Plug-in", f"{name!r} loads.") for name in study.plugins)
        except UserError as error:
            yield Finding("fail", "Plug-in", str(error))
        if site is not None:
            yield from site.findings(backend, plugins)
