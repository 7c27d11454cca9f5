"""The first run of a demo, a calibration or a localizer, and the study that the server is given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from calibration.paradigm import length_s
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import events_text

TR_S = 1.0
LAG_S = 4.0
"""The balloon model's response passes half height about this long after a cue."""


@dataclass(frozen=True)
class FirstRun:
    """A run in which the virtual subject follows cues, to prepare for the one that it plays."""

    events: tuple[Event, ...]
    """The cues."""
    study: str
    """TOML, without the table ``scanner``."""
    announcement: str
    """What the run is announced as."""
    afterwards: str
    """What the server does when the run has ended."""
    product: str
    """What the run leaves behind, in words that go before "in FOLDER"."""
    files: dict[str, str]
    """The text of the files that the study names."""

    @property
    def volumes(self) -> int:
        return _volumes(self.events)


def calibration(cues: tuple[Event, ...], labels: Sequence[Event]) -> FirstRun:
    """Train a classifier on the limbs that `cues` ask for.

    `labels` are what the server is told that the cues were.
    """
    study = (
        f"calibration = {{ runs = [1], events = 'events.tsv', volumes = {_volumes(cues)}, "
        f"lag_s = {LAG_S} }}\n"
    )
    return FirstRun(
        cues,
        study,
        announcement="Calibrating",
        afterwards="Training the classifier",
        product="The model and its report are",
        files={"events.tsv": events_text(labels)},
    )


def localizer(limb: str, blocks: Sequence[Event]) -> FirstRun:
    """Find a limb's motor area, and give feedback from it during `blocks`."""
    cues = tuple(Event(10 + 24 * block, 12, limb) for block in range(3))
    study = (
        f"localizer = {{ runs = [1], events = 'localizer.tsv', volumes = {_volumes(cues)} }}\n"
        "glm.events = 'blocks.tsv'\n"
        f"rois.motor = {{ contrast = '{limb}', voxels = 30 }}\n"
        "signals.motor = { rois = ['motor'], range = [0, 2], window_volumes = 2 }\n"
        "denoise = { drift_order = 1, motion_terms = 6 }\n"
    )
    return FirstRun(
        cues,
        study,
        announcement="Localizing",
        afterwards="Making the ROI",
        product="The ROI and its map are",
        files={"localizer.tsv": events_text(cues), "blocks.tsv": events_text(blocks)},
    )


def _volumes(events: Sequence[Event]) -> int:
    return math.ceil(length_s(events) / TR_S)
