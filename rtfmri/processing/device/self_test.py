"""Made-up runs through every stage, to warm a back end up and to check it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Floats, Grid, Series, SpatialImage, Volume, as_image, flat_indices
from rtfmri.core.model import DecoderParams, Model, Network
from rtfmri.inputs.study.events import Event
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import Plan, make_plan
from rtfmri.processing.pipeline import Pipeline

_GRID = Grid((24, 24, 16), np.diag([4.0, 4, 4, 1]))
_EVENTS = (Event(0, 6, "one"), Event(10, 6, "other"))
_VOLUMES, _TR_S = 16, 2.0
_TOLERANCES = {"head positions": 0.02, "DVARS values": 0.5, "probabilities": 0.02, "z-scores": 0.1}


class SelfTestFailed(RuntimeError):
    """The pipeline reported an error."""


@dataclass(frozen=True)
class SelfTestResult:
    """The numbers of a trial, by kind."""

    numbers: dict[str, Floats]

    def difference(self, other: "SelfTestResult") -> str | None:
        """Name the first kind of number that differs by more than rounding could explain."""
        for kind, tolerance in _TOLERANCES.items():
            own, others = self.numbers[kind], other.numbers[kind]
            if own.shape != others.shape or not np.allclose(own, others, rtol=0, atol=tolerance):
                return kind
        return None


def self_test(backend: Backend) -> SelfTestResult:
    random = np.random.default_rng(0)
    radius = np.linalg.norm((np.indices(_GRID.shape).T - [12, 12, 8]) / [9, 10, 7], axis=-1).T
    texture = ndimage.gaussian_filter(random.normal(0, 500, _GRID.shape), 0.8)
    head = SpatialImage(as_image((1000 + texture) / (1 + radius**12)), _GRID)
    contrasts = {"t": "one - other", "F": "one; other"}
    study = validate({"glm": {"contrasts": contrasts, "drift_order": 1, "window_volumes": 14}})
    plan = replace(make_plan(study, _EVENTS), model=_model(head, random))
    series = Series("trial", _GRID, _TR_S, tuple(np.linspace(0, 1.9, _GRID.shape[2])))

    pipeline, messages = Pipeline(plan, backend, series), []
    for index in range(_VOLUMES):
        moved = ndimage.shift(head.data, random.normal(0, 0.05, 3), order=1, mode="nearest")
        messages += pipeline.step(Volume(series, index, as_image(random.normal(moved, 10))))
    for message in messages:
        if message["type"] == "alert" and message["level"] == "error":
            raise SelfTestFailed(f"The start-up check failed. {message['text']}")
    volumes = [message for message in messages if message["type"] == "volume"]
    classes = [message for message in messages if message["type"] == "classification"]
    numbers = {
        "head positions": [message["matrix"] for message in volumes],
        "DVARS values": [message["dvars"] for message in volumes],
        "probabilities": [list(message["probabilities"].values()) for message in classes],
        "z-scores": [z_map.values for z_map in pipeline.maps.values()],
    }
    return SelfTestResult({kind: np.array(values, float) for kind, values in numbers.items()})


def warm_up(plan: Plan, backend: Backend) -> None:
    """Analyse a plan's own reference, if it has one, so that a run's first volume finds much done.

    What depends on the reference alone is then known, and memory of the right sizes is at hand.
    """
    if plan.target is not None:
        series = Series("rehearsal", plan.target.grid, _TR_S)
        pipeline = Pipeline(plan, backend, series)
        for index in range(plan.study.scanner.skip, plan.study.scanner.skip + 2):
            pipeline.step(Volume(series, index, plan.target.data))


def _model(head: SpatialImage, random: np.random.Generator) -> Model:
    mask_indices = flat_indices(head.data > 500)
    weights = random.normal(0, 0.02, (2, len(mask_indices))).astype(np.float32)
    params = DecoderParams(kind="softmax", motion="rigid", smooth_fwhm_mm=4, tr_s=_TR_S, lag_s=5)
    network = Network(weights, np.zeros(2), np.zeros((2, 2)))
    return Model(("one", "other"), params, head, mask_indices, network, np.ones(1))
