"""A study with everything that it names read and checked, before any scan."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtfmri.errors import UserError
from rtfmri.scanner.files import read_first_volume
from rtfmri.study.contrasts import resolve_contrasts
from rtfmri.study.events import Event, conditions_of, read_events
from rtfmri.study.schema import Study
from rtfmri.volume import Floats, Placed, as_image


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the pipeline needs, with no file left to read."""

    study: Study = field(default_factory=Study)
    events: tuple[Event, ...] = ()
    contrasts: dict[str, Floats] = field(default_factory=dict)
    reference: Placed | None = None
    mask: Placed | None = None


def make_plan(study: Study, events: tuple[Event, ...] = ()) -> Plan:
    """Read the files that `study` names. `events` apply if it names no events file."""
    if study.glm.events is not None:
        events = read_events(study.glm.events)
    if study.glm.contrasts and not events:
        raise UserError("Contrasts need events: give --events, or glm.events in the study file.")
    return Plan(
        study,
        events,
        resolve_contrasts(study.glm.contrasts, conditions_of(events)),
        _read_image(study.preprocess.reference, "reference"),
        _read_image(study.preprocess.mask, "mask"),
    )


def _read_image(path: Path | None, role: str) -> Placed | None:
    if path is None:
        return None
    image = read_first_volume(path, role)
    data = as_image(np.nan_to_num(image.data, nan=0, posinf=0, neginf=0))
    if not (data > 0).any():
        raise UserError(f"The {role} is empty: none of its voxels is above zero.")
    return Placed(data, image.grid)
