"""A study: its file, with all that the file names read and checked before any scan."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats
from rtfmri.core.model import read_model
from rtfmri.core.results import Alert, RunRole
from rtfmri.core.timeline import REST, Event, conditions_of
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.study.blocks import baseline_conditions
from rtfmri.inputs.study.checks import check_bridge_conditions, check_donor, check_signals
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.contrasts import check_one_row, resolve_contrasts
from rtfmri.inputs.study.donors import Donor, read_donor
from rtfmri.inputs.study.image_warnings import ImageWarning
from rtfmri.inputs.study.images import (
    read_mask,
    read_pending_rois,
    read_reference,
    read_region,
    t1_warnings,
)
from rtfmri.inputs.study.protocols.of_study import read_protocols
from rtfmri.inputs.study.protocols.protocol import RunProtocol
from rtfmri.inputs.study.resources import Resources
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.inputs.study.schema.study import FEEDBACK_SECTIONS, StudySettings, without_paths


@dataclass(frozen=True, eq=False)
class RunKind:
    """What all of a study's runs with one role share."""

    role: RunRole
    events: tuple[Event, ...]
    """If the `protocol` needs a TR and the study gives none, their times are only rough."""
    contrasts: Mapping[str, Floats]
    """By name, (rows, conditions) weights."""
    volumes: int | None
    glm: GlmSettings
    protocol: RunProtocol = field(default_factory=RunProtocol)


@dataclass(frozen=True, eq=False)
class Study:
    """A study file, with everything that it names read and checked. It never changes.

    `load_study` makes it. What a person's runs add to it is kept by a `Session`, and the pipeline
    sees only the `RunConfig` of one run.
    """

    settings: StudySettings
    kinds: Mapping[RunRole, RunKind]
    runs: Mapping[int, RunRole]
    """The roles of a session's runs, by their number from 1. Any other run is a task run."""
    resources: Resources
    """The reference, mask, model and ROIs that the file names."""
    donors: tuple[Donor, ...] = ()
    """The recorded runs whose feedback is shown as sham, in turn."""
    image_warnings: tuple[ImageWarning, ...] = ()
    """About the images that the file names. Which of them hold depends on the scan."""

    @property
    def task(self) -> RunKind:
        return self.kinds[RunRole.TASK]

    @property
    def baseline(self) -> tuple[str, ...]:
        """The conditions of the feedback's baseline, in the task runs."""
        return baseline_conditions(self.settings.feedback.baseline, self.task.events)

    @property
    def events_alerts(self) -> list[Alert]:
        """How the events files were read, and what is in doubt."""
        alerts = [alert for kind in self.kinds.values() for alert in kind.protocol.alerts]
        return list(dict.fromkeys(alerts))

    def feedback_is_ready(self, resources: Resources) -> bool:
        """Return False while the feedback still needs a localizer's ROIs, or a model."""
        needs_model = any(signal.label is not None for signal in self.settings.signals.values())
        if needs_model and resources.model is None:
            return False
        return set(resources.search_masks) <= set(resources.rois)

    def settings_with(self, resources: Resources) -> StudySettings:
        """Return the settings, with the ROIs that the operator has made since."""
        return self.settings.model_copy(update={"rois": dict(resources.roi_settings)})

    def run_config(
        self,
        role: RunRole = RunRole.TASK,
        resources: Resources | None = None,
        sham_runs: int = 0,
    ) -> RunConfig:
        """Return the configuration of one run.

        Parameters
        ----------
        role : RunRole
            Only a task run has feedback, and only once `feedback_is_ready`.
        resources : Resources, optional
            What is known of the person by now. By default, only what the study file names.
        sham_runs : int
            How many earlier runs had sham feedback. It chooses the donor.
        """
        kind = self.kinds[role]
        resources = resources or self.resources
        settings = _of_one_run(self.settings_with(resources), kind)
        search_masks = resources.search_masks if role is RunRole.LOCALIZER else {}
        rois, donor = {}, None
        if role is RunRole.TASK and self.feedback_is_ready(resources):
            pending = [name for name in resources.pending_rois if name not in resources.rois]
            settings = without_rois(settings, pending)
            rois = {name: roi for name, roi in resources.rois.items() if name in settings.rois}
            signals = settings.all_signals()
            if self.donors and (signals or not pending):
                donor = self.donors[sham_runs % len(self.donors)]
        else:
            pending = [name for name in resources.pending_rois if name in search_masks]
            settings = _without_feedback(settings, kept_rois=search_masks)
            signals = {}
        replaced = {  # By the operator.
            ("rois", name)
            for name, roi in self.settings.rois.items()
            if resources.roi_settings.get(name) != roi
        }
        return RunConfig(
            role=role,
            tr_s=settings.scanner.tr_s,
            skip=settings.scanner.skip,
            volumes=kind.volumes,
            events=kind.events,
            protocol=kind.protocol,
            baseline=baseline_conditions(settings.feedback.baseline, kind.events),
            contrasts=kind.contrasts,
            preprocess=settings.preprocess,
            glm=settings.glm,
            classifier=settings.classifier,
            calibration=settings.calibration,
            feedback=settings.feedback,
            denoise=settings.denoise,
            reference=resources.reference,
            same_head=resources.same_head,
            mask=resources.mask,
            model=resources.model,
            roi_settings=settings.rois,
            rois=rois,
            search_masks=search_masks,
            pending_rois=tuple(pending),
            image_warnings=tuple(w for w in self.image_warnings if w.setting not in replaced),
            signals=signals,
            plugins=tuple(settings.plugins),
            donor=donor,
            recorded_settings=without_paths(settings),
        )


def load_study(
    settings: StudySettings,
    events: tuple[Event, ...] | RunProtocol = (),
    later_contrasts: Collection[str] = (),
) -> Study:
    """Read the files that a study names, and check that they work together.

    Parameters
    ----------
    settings : StudySettings
        The study file, with any options of the command line laid over it.
    events : tuple of Event, or RunProtocol
        The task runs' events, if the settings name no events file.
    later_contrasts : collection of str
        Expressions that the caller will resolve itself. The conditions that they name are kept.

    Raises
    ------
    UserError
        For any mistake that can be found before a scan.
    """
    given = events if isinstance(events, RunProtocol) else RunProtocol(tuple(events))
    protocols = {RunRole.TASK: given} | read_protocols(settings, later_contrasts)
    warnings = t1_warnings(settings.anatomy.t1)
    resources = _read_rois(settings, warnings)
    resources = _with_images_and_model(resources, settings, warnings)
    runs = dict.fromkeys(settings.calibration.runs, RunRole.CALIBRATION)
    runs |= dict.fromkeys(settings.localizer.runs, RunRole.LOCALIZER)
    donors = tuple(read_donor(path, f"the {what}") for path, what in _donor_names(settings))
    return with_protocols(Study(settings, {}, runs, resources, donors, tuple(warnings)), protocols)


def with_protocols(study: Study, protocols: Mapping[RunRole, RunProtocol]) -> Study:
    """Return a study with these events, or raise `UserError` if the rest does not work with them.

    A role that has no protocol gets the task runs'.
    """
    settings, resources, protocol = study.settings, study.resources, protocols[RunRole.TASK]
    events = protocol.events_at(settings.scanner.tr_s)
    if settings.glm.contrasts and not events:
        raise UserError("Contrasts need events: give --events, or glm.events in the study file.")
    contrasts = resolve_contrasts(settings.glm.contrasts, conditions_of(events))
    volumes = settings.scanner.volumes
    task = RunKind(RunRole.TASK, events, contrasts, volumes, settings.glm, protocol)
    calibration = _kind_beside(task, RunRole.CALIBRATION, settings, protocols)
    localizer = _kind_beside(task, RunRole.LOCALIZER, settings, protocols)
    if settings.glm.window_method == "robust":
        check_one_row(contrasts, "glm.window_method")
    localizer = _with_roi_contrasts(localizer, resources)

    classes = resources.model.classes if resources.model else ()
    if settings.calibration.runs:
        classes = tuple(dict.fromkeys([REST, *conditions_of(calibration.events)]))
    baseline = baseline_conditions(settings.feedback.baseline, events)
    check_signals(settings, events, baseline, classes)
    check_bridge_conditions(settings.bridges, events)
    for donor, (_, what) in zip(study.donors, _donor_names(settings), strict=True):
        expected = protocol.events_at(settings.scanner.tr_s or donor.start["tr"])
        check_donor(donor, what, settings, expected, classes)
    return replace(study, kinds={kind.role: kind for kind in (task, calibration, localizer)})


def selection_of(settings: StudySettings) -> Selection:
    """Return which of the scanner's series a study takes."""
    series = settings.series
    return Selection(
        tuple(series.numbers),
        series.description,
        series.kind == "any",
        series.part,
        series.echo,
        series.corrected,
        settings.scanner.nifti_order == "arrival",
    )


def roi_contrast_name(roi: str) -> str:
    """Return the name of the localizer's contrast from which an ROI is made."""
    return f"ROI {clean_name(roi)}"


def without_rois(settings: StudySettings, absent: Collection[str]) -> StudySettings:
    """Return a study's settings without some ROIs, and without the signals that need them."""
    if not absent:
        return settings
    signals = {
        name: signal
        for name, signal in settings.all_signals().items()
        if set(signal.all_rois).isdisjoint(absent)
    }
    masks = [name for name in settings.denoise.masks if name not in absent]
    # An ROI that has lost its partner must not become a signal of its own.
    used = set(masks)
    for signal in signals.values():
        used.update(signal.all_rois)
    changes = {
        "rois": {name: roi for name, roi in settings.rois.items() if name in used},
        "signals": signals,
        "denoise": settings.denoise.model_copy(update={"masks": masks}),
    }
    return settings.model_copy(update=changes)


def _read_rois(settings: StudySettings, warnings: list[ImageWarning]) -> Resources:
    pending = read_pending_rois(settings.rois, warnings)
    rois, search_masks = {}, {}
    for name, roi in settings.rois.items():
        region = None if name in pending else read_region(name, roi, warnings)
        if roi.contrast is not None:
            search_masks[name] = region
        elif region is not None:
            rois[name] = region
    return Resources(
        roi_settings=settings.rois, rois=rois, search_masks=search_masks, pending_rois=pending
    )


def _with_images_and_model(
    resources: Resources, settings: StudySettings, warnings: list[ImageWarning]
) -> Resources:
    reference, model = settings.preprocess.reference, settings.classifier.model
    return replace(
        resources,
        mask=read_mask(settings.preprocess, warnings),
        reference=read_reference(reference, warnings) if reference else None,
        model=read_model(model) if model else None,
    )


def _kind_beside(
    task: RunKind, role: RunRole, study: StudySettings, protocols: Mapping[RunRole, RunProtocol]
) -> RunKind:
    """Return a calibration or localizer, which is like the `task` runs but for its settings."""
    settings = study.calibration if role is RunRole.CALIBRATION else study.localizer
    protocol = protocols.get(role, task.protocol)
    events = protocol.events_at(study.scanner.tr_s)
    if settings.runs and not events:
        raise UserError(f"{role.title()} runs need events: set {role}.events in the study file.")
    kind = replace(task, role=role, volumes=settings.volumes or task.volumes, protocol=protocol)
    if events == task.events:
        return kind
    # The study's contrasts are of other conditions.
    return replace(
        kind,
        events=events,
        contrasts=resolve_contrasts({}, conditions_of(events)),
        glm=task.glm.model_copy(update={"contrasts": {}}),
    )


def _with_roi_contrasts(localizer: RunKind, resources: Resources) -> RunKind:
    expressions = {
        roi_contrast_name(name): str(resources.roi_settings[name].contrast)
        for name in resources.search_masks
    }
    if not expressions:
        return localizer
    added = resolve_contrasts(expressions, conditions_of(localizer.events))
    return replace(localizer, contrasts={**localizer.contrasts, **added})


def _donor_names(settings: StudySettings) -> list[tuple[Path, str]]:
    """Return the path of each sham recording, and what errors call it."""
    paths = settings.feedback.sham
    return [
        (path, f"sham recording {number}" if len(paths) > 1 else "sham recording")
        for number, path in enumerate(paths, 1)
    ]


def _of_one_run(settings: StudySettings, kind: RunKind) -> StudySettings:
    """Return the settings of a study that has one run, of this kind."""
    changes: dict[str, Any] = {
        "scanner": settings.scanner.model_copy(update={"volumes": kind.volumes}),
        "glm": kind.glm,
    }
    sections = {RunRole.CALIBRATION: settings.calibration, RunRole.LOCALIZER: settings.localizer}
    for role, section in sections.items():
        runs = [1] if role is kind.role else []
        changes[role.value] = section.model_copy(update={"runs": runs, "volumes": None})
    return settings.model_copy(update=changes)


def _without_feedback(settings: StudySettings, kept_rois: Collection[str]) -> StudySettings:
    changes = {name: StudySettings.model_fields[name].default for name in FEEDBACK_SECTIONS}
    changes["rois"] = {name: settings.rois[name] for name in kept_rois}
    return settings.model_copy(update=changes)
