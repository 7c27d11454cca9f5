"""A study with everything that it names read and checked, before any scan."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from rtfmri.errors import UserError
from rtfmri.model.file import read_model
from rtfmri.model.parts import Model
from rtfmri.scanner.selection import Selection
from rtfmri.scanner.stored import read_first_volume
from rtfmri.study.contrasts import resolve_contrasts
from rtfmri.study.events import Event, conditions_of, read_events
from rtfmri.study.schema import Section, Study
from rtfmri.volume import Floats, Placed, as_image


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the pipeline needs, with no file left to read."""

    study: Study = field(default_factory=Study)
    events: tuple[Event, ...] = ()
    contrasts: dict[str, Floats] = field(default_factory=dict)
    reference: Placed | None = None
    mask: Placed | None = None
    model: Model | None = None
    calibration_events: tuple[Event, ...] = ()
    same_head: bool = False
    """Whether to refuse a run that shows another head than `reference`. A model always does."""

    @property
    def motion(self) -> Literal["rigid", "affine"]:
        """The kind of motion correction. A model brings its own."""
        return self.model.recipe.motion if self.model else self.study.preprocess.motion

    @property
    def target(self) -> Placed | None:
        """The reference for motion, if one is known before the run. A model brings its own."""
        return self.model.reference if self.model else self.reference


def selection_of(study: Study) -> Selection:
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


def make_plan(study: Study, events: tuple[Event, ...] = ()) -> Plan:
    """Read the files that `study` names. `events` apply if it names no events file."""
    if study.glm.events is not None:
        events = read_events(study.glm.events)
    if study.glm.contrasts and not events:
        raise UserError("Contrasts need events: give --events, or glm.events in the study file.")
    calibration = study.calibration
    calibration_events = read_events(calibration.events) if calibration.events else events
    if calibration.runs and not calibration_events:
        raise UserError("Calibration runs need events: set calibration.events in the study file.")
    return Plan(
        study,
        events,
        resolve_contrasts(study.glm.contrasts, conditions_of(events)),
        _read_image(study.preprocess.reference, "reference"),
        _read_image(study.preprocess.mask, "mask"),
        read_model(study.classifier.model) if study.classifier.model else None,
        calibration_events,
    )


def plan_for_run(plan: Plan, *, calibration: bool) -> Plan:
    """Return the plan of one run, as if the study had no other."""
    study = plan.study
    alone = {"runs": [1] if calibration else [], "volumes": None}
    sections: dict[str, Section] = {"calibration": study.calibration.model_copy(update=alone)}
    if calibration:
        volumes = study.calibration.volumes or study.scanner.volumes
        sections["scanner"] = study.scanner.model_copy(update={"volumes": volumes})
        if (events := plan.calibration_events) != plan.events:
            # The study's contrasts are of other conditions.
            sections["glm"] = study.glm.model_copy(update={"contrasts": {}})
            contrasts = resolve_contrasts({}, conditions_of(events))
            plan = replace(plan, events=events, contrasts=contrasts)
    return replace(plan, study=study.model_copy(update=sections))


def _read_image(path: Path | None, role: str) -> Placed | None:
    if path is None:
        return None
    image = read_first_volume(path, role)
    data = as_image(np.nan_to_num(image.data, nan=0, posinf=0, neginf=0))
    if not (data > 0).any():
        raise UserError(f"The {role} is empty: none of its voxels is above zero.")
    return Placed(data, image.grid)
