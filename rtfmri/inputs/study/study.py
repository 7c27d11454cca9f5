"""A study with everything that it names read and checked, before any scan."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar, get_args

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, SpatialImage
from rtfmri.core.model import Model, read_model
from rtfmri.core.rois import Region, Tissue
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.study.atlas import Placement, without_rois
from rtfmri.inputs.study.blocks import baseline_conditions
from rtfmri.inputs.study.checks import check_bridge_conditions, check_donor, check_signals
from rtfmri.inputs.study.contrasts import check_one_row, resolve_contrasts
from rtfmri.inputs.study.donors import Donor, read_donor
from rtfmri.inputs.study.events import REST, Event, clean_name, conditions_of, read_events
from rtfmri.inputs.study.images import read_atlas, read_image, read_region
from rtfmri.inputs.study.schema.feedback import LocalizerSettings, SignalSettings
from rtfmri.inputs.study.schema.general import CalibrationSettings
from rtfmri.inputs.study.schema.section import Section
from rtfmri.inputs.study.schema.study import FEEDBACK_SECTIONS, StudySettings

Role = Literal["calibration", "localizer"]
AnySection = TypeVar("AnySection", bound=Section)


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the pipeline needs, with no file left to read."""

    study: StudySettings = field(default_factory=StudySettings)
    events: tuple[Event, ...] = ()
    contrasts: dict[str, Floats] = field(default_factory=dict)
    reference: SpatialImage | None = None
    mask: SpatialImage | None = None
    model: Model | None = None
    calibration_events: tuple[Event, ...] = ()
    localizer_events: tuple[Event, ...] = ()
    rois: dict[str, Region] = field(default_factory=dict)
    """Those that are known so far."""
    searches: dict[str, Region | None] = field(default_factory=dict)
    """Where a localizer run looks for each ROI that it makes. None is everywhere."""
    atlas: dict[str, Region | Tissue] = field(default_factory=dict)
    """The ROIs and searches that wait for an alignment. In the plan of one run, those it lacks."""
    donors: tuple[Donor, ...] = ()
    warnings: tuple[str, ...] = ()
    """About where the ROIs lie."""
    same_head: bool = False
    """Whether to refuse a run that shows another head than `reference`. A model always does."""

    @property
    def motion(self) -> Literal["rigid", "affine"]:
        """The kind of motion correction. A model brings its own."""
        return self.model.params.motion if self.model else self.study.preprocess.motion

    @property
    def target(self) -> SpatialImage | None:
        """The reference for motion, if one is known before the run. A model brings its own."""
        return self.model.reference if self.model else self.reference

    @property
    def role(self) -> Role | None:
        """What the run is for, in the plan of one run."""
        return next((role for role in get_args(Role) if getattr(self.study, role).runs), None)

    @property
    def baseline(self) -> tuple[str, ...]:
        """The conditions of the feedback's baseline."""
        return baseline_conditions(self.study.feedback.baseline, self.events)

    @property
    def has_feedback(self) -> bool:
        """Whether there are ROIs or signals to follow, in the plan of one run."""
        return self.role is None and bool(self.study.rois or self.study.signals)

    @property
    def signals(self) -> dict[str, SignalSettings]:
        """The feedback signals, in the plan of one run."""
        return self.study.all_signals() if self.has_feedback else {}

    @property
    def feedback_is_ready(self) -> bool:
        """False while a localizer or a calibration that the feedback needs is still to come."""
        classified = any(signal.label is not None for signal in self.study.signals.values())
        return set(self.searches) <= set(self.rois) and not (classified and self.model is None)


def selection_of(study: StudySettings) -> Selection:
    series = study.series
    return Selection(
        tuple(series.numbers),
        series.description,
        series.kind == "any",
        series.part,
        series.echo,
        series.corrected,
        study.scanner.nifti_order == "arrival",
    )


def make_plan(study: StudySettings, events: tuple[Event, ...] = ()) -> Plan:
    """Read the files that `study` names. `events` apply if it names no events file."""
    if study.glm.events is not None:
        events = read_events(study.glm.events)
    if study.glm.contrasts and not events:
        raise UserError("Contrasts need events: give --events, or glm.events in the study file.")
    preprocess = study.preprocess
    warnings: list[str] = []
    atlas = read_atlas(study.rois, warnings)
    regions = {
        name: None if name in atlas else read_region(name, roi, warnings)
        for name, roi in study.rois.items()
    }
    searches = {name: regions[name] for name, roi in study.rois.items() if roi.contrast is not None}
    plan = Plan(
        study,
        events,
        resolve_contrasts(study.glm.contrasts, conditions_of(events)),
        read_image(preprocess.reference, "reference") if preprocess.reference else None,
        read_image(preprocess.mask, "mask") if preprocess.mask else None,
        read_model(study.classifier.model) if study.classifier.model else None,
        _events_of("calibration", study.calibration, events),
        _events_of("localizer", study.localizer, events),
        {name: region for name, region in regions.items() if region and name not in searches},
        searches,
        atlas,
    )
    if study.glm.window_method == "robust":
        check_one_row(plan.contrasts, "glm.window_method")
    if study.localizer.runs:
        _localizer_contrasts(plan)
    classes = plan.model.classes if plan.model else ()
    if study.calibration.runs:
        classes = tuple(dict.fromkeys([REST, *conditions_of(plan.calibration_events)]))
    check_signals(study, events, plan.baseline, classes)
    check_bridge_conditions(study.bridges, events)
    donors = []
    for number, path in enumerate(study.feedback.sham, 1):
        what = f"sham recording {number}" if study.feedback.sham[1:] else "sham recording"
        donors.append(read_donor(path, f"the {what}"))
        check_donor(donors[-1], what, study, events, classes)
    return replace(plan, donors=tuple(donors), warnings=tuple(warnings))


def with_placement(plan: Plan, placement: Placement | None) -> Plan:
    """Return the plan with the ROIs that an alignment has placed. Runs are realigned to them."""
    if placement is None:
        return plan
    placed = {name: roi for name, roi in placement.rois.items() if name in plan.atlas}
    return replace(
        plan,
        reference=plan.target or placement.reference,
        same_head=plan.same_head or plan.reference is None,
        rois={name: roi for name, roi in placed.items() if name not in plan.searches} | plan.rois,
        searches={name: placed.get(name, within) for name, within in plan.searches.items()},
        atlas={name: each for name, each in plan.atlas.items() if name not in placed},
    )


def plan_for_run(plan: Plan, role: Role | None, turn: int = 0) -> Plan:
    """Return the plan of one run, as if the study had no other.

    A run has feedback unless it has a `role` or comes too early. `turn` counts those before it.
    """
    study = plan.study
    sections: dict[str, Any] = {
        name: _changed(getattr(study, name), runs=[1] if name == role else [], volumes=None)
        for name in get_args(Role)
    }
    if role is not None:
        volumes = getattr(study, role).volumes or study.scanner.volumes
        sections["scanner"] = _changed(study.scanner, volumes=volumes)
        events = plan.calibration_events if role == "calibration" else plan.localizer_events
        contrasts = plan.contrasts
        if events != plan.events:  # The study's contrasts are of other conditions.
            sections["glm"] = _changed(study.glm, contrasts={})
            contrasts = resolve_contrasts({}, conditions_of(events))
        if role == "localizer":
            contrasts = contrasts | _localizer_contrasts(plan)
        plan = replace(plan, events=events, contrasts=contrasts)
    if role is None and plan.feedback_is_ready:
        atlas = {name: each for name, each in plan.atlas.items() if name not in plan.rois}
        study = without_rois(study, atlas)
        donors = plan.donors if study.all_signals() or not atlas else ()
        donors = donors and (donors[turn % len(donors)],)
        rois = {name: roi for name, roi in plan.rois.items() if name in study.rois}
        plan = replace(plan, rois=rois, searches={}, atlas=atlas, donors=donors)
    else:
        searches = plan.searches if role == "localizer" else {}
        sections |= {name: StudySettings.model_fields[name].default for name in FEEDBACK_SECTIONS}
        sections["rois"] = {name: study.rois[name] for name in searches}
        atlas = {name: each for name, each in plan.atlas.items() if name in searches}
        plan = replace(plan, rois={}, searches=searches, atlas=atlas, donors=())
    return replace(plan, study=_changed(study, **sections))


def sought_map(roi: str) -> str:
    """Return the name of the localizer's contrast from which an ROI is made."""
    return f"ROI {clean_name(roi)}"


def _localizer_contrasts(plan: Plan) -> dict[str, Floats]:
    expressions = {sought_map(name): str(plan.study.rois[name].contrast) for name in plan.searches}
    conditions = conditions_of(plan.localizer_events)
    return resolve_contrasts(expressions, conditions) if expressions else {}


def _events_of(
    role: Role, settings: CalibrationSettings | LocalizerSettings, usual: tuple[Event, ...]
) -> tuple[Event, ...]:
    events = read_events(settings.events) if settings.events else usual
    if settings.runs and not events:
        raise UserError(f"{role.title()} runs need events: set {role}.events in the study file.")
    return events


def _changed(section: AnySection, **settings: object) -> AnySection:
    return section.model_copy(update=settings)
