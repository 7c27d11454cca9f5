"""What each run of a visit is for, and the model that calibration runs hand on to later ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from typing import Protocol

from rtfmri.analyses.interface import Analysis
from rtfmri.errors import UserError
from rtfmri.model.parts import Model
from rtfmri.study.plan import Plan, plan_for_run


@dataclass(frozen=True)
class Trained:
    """A new model, and its report as a page of HTML."""

    model: Model
    report: str


class Trainer(Analysis, Protocol):
    """Unlike other analyses it serves run after run, and at each end trains on all of them."""

    def take(self) -> Trained | None:
        """Return, once, what the last run gave."""


class Schedule:
    """Runs count from 1, from the start of the server."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        """The study's plan, with the newest model."""
        self._due = set(plan.study.calibration.runs)
        self._number = 0
        self.begun = 0
        """Unlike a run's number, this counts calibration runs that had to be repeated."""
        self._trainer = _load_trainer() if self._due else None

    @property
    def calibrating(self) -> bool:
        """Whether the run that has begun is a calibration run."""
        return self._number in self._due

    def begin(self) -> tuple[Plan, list[Analysis]]:
        """Return the next run's plan, and the analyses that its role adds."""
        self._number += 1
        self.begun += 1
        if self._trainer is not None and self.calibrating:
            return plan_for_run(self.plan, calibration=True), [self._trainer]
        return plan_for_run(self.plan, calibration=False), []

    def needs_examples(self, models: Sequence[bool]) -> bool:
        """Tell whether calibration goes on after the first runs, of which some gave `models`."""
        number = 1
        for has_model in models:
            number += has_model or number not in self._due
        return any(due >= number for due in self._due)

    def pass_over(self, model: Model | None) -> None:
        """Count a run from before a restart, with the model that it gave."""
        self.begin()
        if self.calibrating:
            self._hand_on(model)

    def end(self) -> Trained | None:
        """Return the model that the run gave. If it owed one and gave none, later runs move up."""
        if self._trainer is None or not self.calibrating:
            return None
        trained = self._trainer.take()
        self._hand_on(trained.model if trained else None)
        return trained

    def _hand_on(self, model: Model | None) -> None:
        if model is None:
            self._number -= 1
        else:
            self.plan = replace(self.plan, model=model)


def _load_trainer() -> Trainer:
    for entry in entry_points(group="rtfmri.analyses", name="calibration"):
        return entry.load()()
    raise UserError("The package that trains classifiers is missing. Install rtfmri again.")
