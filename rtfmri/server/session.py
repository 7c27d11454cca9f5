"""One person's visit: its runs in order, and the reference, ROIs and model that they have made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Literal, Protocol

from pydantic import BaseModel, ConfigDict

from rtfmri.core.entry_points import load_entry_point
from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.model import Model, read_model
from rtfmri.core.results import RunRole
from rtfmri.inputs.study.checks import check_study_blocks
from rtfmri.inputs.study.images import read_image
from rtfmri.inputs.study.resources import PlacedRois, Resources
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.processing.analysis import Analysis

RoiFinder = Callable[[SpatialImage | None], PlacedRois | None]
"""Returns the ROIs that an alignment has placed on a reference or, given None, on any."""
RoiFile = Literal["used", "made"]
"""Which of a run's files holds an ROI: the localizer's own, or one that the operator made."""


@dataclass(frozen=True)
class TrainedModel:
    """A new model, and its report as a page of HTML."""

    model: Model
    report: str


class Trainer(Analysis, Protocol):
    """Trains the classifier at the end of each calibration run, on all of them so far.

    Unlike other analyses it serves run after run. The package `calibration` provides it.
    """

    def take(self) -> TrainedModel | None:
        """Return, once, what the last run gave."""


@dataclass(frozen=True)
class RunOutputs:
    """What a run leaves to later ones: a model, or ROIs and the reference that they lie on."""

    model: Model | None = None
    reference: SpatialImage | None = None
    rois: Mapping[str, SpatialImage] = field(default_factory=dict)


class SessionState(BaseModel):
    """A session as it is stored. Its images and model are named by the runs that hold them."""

    model_config = ConfigDict(frozen=True, extra="forbid", protected_namespaces=())

    roles: dict[int, RunRole]
    """By the run's number from 1. Any other run is a task run."""
    done: int = 0
    """How many runs are over and need not be repeated."""
    ended: int = 0
    """How many are over, with those that had to be repeated."""
    sham_runs: int = 0
    asked_for_calibration: bool = False
    """Whether the operator has ever chosen a calibration run."""
    model_run: str | None = None
    reference_run: str | None = None
    rois: dict[str, tuple[str, RoiFile]] = {}

    def read_resources(self, study: Study, out: Path) -> Resources:
        """Return the study's resources, with what the session's runs in `out` have added."""
        try:
            return self._read_resources(study, out)
        except UserError as error:  # Its text has the path, which may name the person.
            raise UserError("A run's model, reference or ROI is missing or damaged.") from error

    def _read_resources(self, study: Study, out: Path) -> Resources:
        def files(run: str) -> RunFiles:
            return RunFiles(out / run, run)

        resources = study.resources
        if self.model_run is not None:
            resources = replace(resources, model=read_model(files(self.model_run)[layout.MODEL]))
        if self.reference_run is not None:
            reference = read_image(files(self.reference_run)[layout.REFERENCE], "reference")
            rois = {
                name: read_image(files(run)[layout.roi_ending(name, which)], "ROI")
                for name, (run, which) in self.rois.items()
            }
            resources = resources.with_rois(rois, reference)
        return resources

    def wants_examples(self, study: Study) -> bool:
        """Tell whether a restart must collect the calibration runs' examples again, for more."""
        due = [number for number, role in study.runs.items() if role is RunRole.CALIBRATION]
        return self.asked_for_calibration or any(number > self.done for number in due)


class Session:
    """One person's visit: which run comes next, and what the runs so far have made.

    It begins with the runs and resources of the study file. A calibration run then adds a model,
    and a localizer or the operator adds ROIs. A run that owed these and gave none is repeated.

    Parameters
    ----------
    study : Study
        It is never changed.
    find_rois : callable, optional
        Gives the ROIs that an alignment has placed.

    Attributes
    ----------
    state : SessionState
        All that need be stored. It is replaced with each change.
    resources : Resources
        The person's reference, mask, model and ROIs so far.
    """

    def __init__(self, study: Study, find_rois: RoiFinder | None = None) -> None:
        self.study = study
        self.state = SessionState(roles=dict(study.runs))
        self.resources = study.resources
        self._find_rois = find_rois
        self._running: RunConfig | None = None
        self._trainer: Trainer | None = None
        self._load_trainer_if_due()

    def restore(self, state: SessionState, resources: Resources) -> None:
        """Take up a stored session. A run that has begun goes on as it is."""
        self.state, self.resources = state, resources
        self._load_trainer_if_due()

    @property
    def next_role(self) -> RunRole:
        """What the next run to begin is for."""
        return self.state.roles.get(self._next_number, RunRole.TASK)

    @property
    def placed_rois(self) -> PlacedRois | None:
        """The ROIs of the alignment that the next run would use."""
        if self._find_rois is None:
            return None
        return self._find_rois(self.resources.motion_reference)

    def next_config(self) -> RunConfig:
        """Return the configuration of the next run, as things stand."""
        resources = self.resources
        if (placed := self.placed_rois) is not None:
            resources = resources.with_placed_rois(placed)
        return self.study.run_config(self.next_role, resources, self.state.sham_runs)

    def objection(self, role: RunRole) -> str | None:
        """Say why the next run cannot have this role, if it cannot."""
        if role is RunRole.TASK:
            if not self.study.feedback_is_ready(self.resources):
                return "The feedback needs its localizer or calibration first."
        elif not self.study.kinds[role].events:
            return f"A {role} run needs events: give --events, or {role}.events."
        return None

    def choose(self, role: RunRole) -> None:
        """Give the next run this role, in place of the study's. Raise `UserError` if it cannot."""
        if objection := self.objection(role):
            raise UserError(objection)
        if role is RunRole.CALIBRATION:
            self._trainer = self._trainer or _load_trainer()
            self._update(asked_for_calibration=True)
        self._update(roles={**self.state.roles, self._next_number: role})

    def check_roi(self, name: str, roi: SpatialImage, reference: SpatialImage) -> None:
        """Raise `UserError` if the operator's ROI could not be used in later runs."""
        for other in self.resources.roi_settings:
            if other != name and other.casefold() == name.casefold():
                raise UserError(f"There is an ROI {other!r} already. Spell it so to replace it.")
        if name in self.resources.search_masks:
            return
        settings = self.study.settings_with(self.resources.with_rois({name: roi}, reference))
        check_study_blocks(settings, self.study.task.events, self.study.baseline)

    def add_rois(
        self, rois: Mapping[str, SpatialImage], reference: SpatialImage, run: str, which: RoiFile
    ) -> None:
        """Add or replace ROIs, which are saved in the folder of `run`, with their `reference`."""
        self.resources = self.resources.with_rois(rois, reference)
        sources = dict.fromkeys(rois, (run, which))
        self._update(reference_run=run, rois={**self.state.rois, **sources})

    def begin_run(self) -> tuple[RunConfig, Trainer | None]:
        """Return the next run's configuration and, if it is a calibration run, the trainer."""
        self._running = None
        config = self._running = self.next_config()
        return config, self._trainer if config.role is RunRole.CALIBRATION else None

    def end_run(self, run: str, outputs: RunOutputs) -> None:
        """End the run that has begun, which was recorded under the name `run`."""
        config, self._running = self._running, None
        assert config is not None
        if outputs.model is not None:
            self.resources = replace(self.resources, model=outputs.model)
            self._update(model_run=run)
        if outputs.reference is not None:
            self.add_rois(outputs.rois, outputs.reference, run, "used")
        gave_nothing = outputs.model is None and outputs.reference is None
        if config.role is RunRole.TASK or not gave_nothing:
            self._update(done=self.state.done + 1)
        if config.donor is not None:
            self._update(sham_runs=self.state.sham_runs + 1)
        self._update(ended=self.state.ended + 1)

    @property
    def _next_number(self) -> int:
        return self.state.done + (1 if self._running is None else 2)

    def _update(self, **changes: object) -> None:
        self.state = self.state.model_copy(update=changes)

    def _load_trainer_if_due(self) -> None:
        if self._trainer is None and RunRole.CALIBRATION in self.state.roles.values():
            self._trainer = _load_trainer()


def _load_trainer() -> Trainer:
    for entry in entry_points(group="rtfmri.analyses", name="calibration"):
        return load_entry_point(entry)()
    raise UserError("The package that trains classifiers is missing. Install rtfmri again.")
