"""What each run of a visit is for, and the model and ROIs that runs hand on to later ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from typing import Literal, Protocol, get_args

from rtfmri.core.entry_points import load_entry_point
from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.model import Model
from rtfmri.core.rois import cropped
from rtfmri.inputs.study.atlas import Placement
from rtfmri.inputs.study.checks import check_blocks
from rtfmri.inputs.study.schema.feedback import RoiSettings
from rtfmri.inputs.study.study import Plan, Role, plan_for_run, with_placement
from rtfmri.processing.analysis import Analysis

Choice = Literal["calibration", "feedback", "localizer"]
Placer = Callable[[SpatialImage | None], Placement | None]


@dataclass(frozen=True)
class Trained:
    """A new model, and its report as a page of HTML."""

    model: Model
    report: str


class Trainer(Analysis, Protocol):
    """Unlike other analyses it serves run after run, and at each end trains on all of them."""

    def take(self) -> Trained | None:
        """Return, once, what the last run gave."""


@dataclass(frozen=True)
class Legacy:
    """What a run leaves to later ones: a model, or ROIs and the reference that they lie on."""

    model: Model | None = None
    reference: SpatialImage | None = None
    rois: Mapping[str, SpatialImage] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.model is not None or self.reference is not None


class Schedule:
    """Runs count from 1, from the start of the server."""

    def __init__(self, plan: Plan, placement_on: Placer = lambda reference: None) -> None:
        self._placement_on = placement_on
        self.plan = plan
        """The study's plan, with the newest model and ROIs."""
        self._roles: dict[int, Role] = {
            number: role for role in get_args(Role) for number in getattr(plan.study, role).runs
        }
        self._number = self._feedback_runs = 0
        self.begun = 0
        """Unlike a run's number, this counts the runs that had to be repeated."""
        self._trainer = _load_trainer() if plan.study.calibration.runs else None

    @property
    def role(self) -> Role | None:
        """What the run that has begun is for."""
        return self._roles.get(self._number)

    @property
    def placement(self) -> Placement | None:
        """The alignment that the next run would use."""
        return self._placement_on(self.plan.target)

    def upcoming(self) -> Plan:
        """Return the next run's plan."""
        plan = with_placement(self.plan, self.placement)
        return plan_for_run(plan, self._roles.get(self._number + 1), self._feedback_runs)

    def outlook(self) -> dict[str, object]:
        """Return the next run's role, what speaks against each other role, and the ROIs' names."""
        return {
            "next": self._roles.get(self._number + 1, "feedback"),
            "objections": {role: self._objection(role) for role in get_args(Choice)},
            "rois": list(self.plan.study.rois),
        }

    def choose(self, role: Choice) -> None:
        """Give the next run this role, in place of the study's. Raise `UserError` if it cannot."""
        if objection := self._objection(role):
            raise UserError(objection)
        self._roles.pop(self._number + 1, None)
        if role != "feedback":
            self._roles[self._number + 1] = role
        if role == "calibration":
            self._trainer = self._trainer or _load_trainer()

    def with_rois(self, legacy: Legacy) -> Plan:
        """Return the plan with these ROIs added or replaced. Raise `UserError` if it cannot be."""
        plan, study = self.plan, self.plan.study
        for name in legacy.rois:
            if other := next(
                (n for n in study.rois if n != name and n.casefold() == name.casefold()), None
            ):
                raise UserError(f"There is an ROI {other!r} already. Spell it so to replace it.")
        made = {
            name: RoiSettings.model_construct() for name in legacy.rois if name not in plan.searches
        }
        study = study.model_copy(update={"rois": study.rois | made})
        if made:
            check_blocks(study, plan.events, plan.baseline, study.scanner.tr_s)
        rois = plan.rois | {name: cropped(roi) for name, roi in legacy.rois.items()}
        return replace(plan, study=study, reference=legacy.reference, rois=rois, same_head=True)

    def begin(self) -> tuple[Plan, list[Analysis]]:
        """Return the next run's plan, and the analyses that its role adds."""
        plan = self.upcoming()
        self._number += 1
        self.begun += 1
        self._feedback_runs += bool(plan.donors)
        return plan, [self._trainer] if self._trainer and self.role == "calibration" else []

    def needs_examples(self, legacies: Sequence[Legacy]) -> bool:
        """Tell whether calibration goes on after the first runs, which left `legacies`."""
        number = 1
        for legacy in legacies:
            number += bool(legacy) or number not in self._roles
        return any(due >= number for due in self.plan.study.calibration.runs)

    def take_trained(self) -> Trained | None:
        """Return what the run that has just been analysed gave, if it is a calibration run."""
        return self._trainer.take() if self._trainer and self.role == "calibration" else None

    def end(self, legacy: Legacy) -> None:
        """End the run that has begun. If it owed something and left nothing, later runs move up."""
        if self.role is None:
            return
        if not legacy:
            self._number -= 1
        elif legacy.model is not None:
            self.plan = replace(self.plan, model=legacy.model)
        else:
            self.plan = self.with_rois(legacy)

    def _objection(self, role: Choice) -> str | None:
        plan = self.plan
        if role == "feedback":
            waits = "The feedback needs its localizer or calibration first."
            return None if plan.feedback_is_ready else waits
        events = plan.calibration_events if role == "calibration" else plan.localizer_events
        return None if events else f"A {role} run needs events: give --events, or {role}.events."


def _load_trainer() -> Trainer:
    for entry in entry_points(group="rtfmri.analyses", name="calibration"):
        return load_entry_point(entry)()
    raise UserError("The package that trains classifiers is missing. Install rtfmri again.")
