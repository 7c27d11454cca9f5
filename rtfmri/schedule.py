"""What each run of a visit is for, and the model that calibration runs hand on to later ones."""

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
        self._plan = plan
        self._due = set(plan.study.calibration.runs)
        self._number = 0
        self._trainer = _load_trainer() if self._due else None

    @property
    def calibrating(self) -> bool:
        """Whether the run that has begun is a calibration run."""
        return self._number in self._due

    def begin(self) -> tuple[Plan, list[Analysis]]:
        """Return the next run's plan, and the analyses that its role adds."""
        self._number += 1
        if self._trainer is not None and self.calibrating:
            return plan_for_run(self._plan, calibration=True), [self._trainer]
        return plan_for_run(self._plan, calibration=False), []

    def end(self) -> Trained | None:
        """Return the model that the run gave. If it owed one and gave none, later runs move up."""
        if self._trainer is None or not self.calibrating:
            return None
        if (trained := self._trainer.take()) is None:
            self._number -= 1
        else:
            self._plan = replace(self._plan, model=trained.model)
        return trained


def _load_trainer() -> Trainer:
    for entry in entry_points(group="rtfmri.analyses", name="calibration"):
        return entry.load()()
    raise UserError("The package that trains classifiers is missing. Install rtfmri again.")
