"""Made-up runs through every stage, to warm a back end up and to check it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Floats, Grid, Series, SpatialImage, Volume, as_image, flat_indices
from rtfmri.core.model import DecoderParams, Model, Network
from rtfmri.core.results import Alert
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.pipeline import Pipeline

_GRID = Grid((24, 24, 16), np.diag([4.0, 4, 4, 1]))
_EVENTS = (Event(0, 6, "one"), Event(10, 6, "other"))
_VOLUMES, _TR_S = 16, 2.0
_TOLERANCES = {"head positions": 0.02, "DVARS values": 0.5, "probabilities": 0.02, "z-scores": 0.1}


class SelfTestFailed(RuntimeError):
    """The pipeline reported an error."""


@dataclass(frozen=True)
class SelfTestResult:
    """The numbers that a back end gave in the self-test, by kind."""

    numbers: dict[str, Floats]

    def difference(self, other: "SelfTestResult") -> str | None:
        """Name the first kind of number that differs by more than rounding could explain."""
        for kind, tolerance in _TOLERANCES.items():
            own, others = self.numbers[kind], other.numbers[kind]
            if own.shape != others.shape or not np.allclose(own, others, rtol=0, atol=tolerance):
                return kind
        return None


def self_test(backend: Backend) -> SelfTestResult:
    """Take a small made-up run through every stage. Raise `SelfTestFailed` if any fails."""
    random = np.random.default_rng(0)
    radius = np.linalg.norm((np.indices(_GRID.shape).T - [12, 12, 8]) / [9, 10, 7], axis=-1).T
    texture = ndimage.gaussian_filter(random.normal(0, 500, _GRID.shape), 0.8)
    head = SpatialImage(as_image((1000 + texture) / (1 + radius**12)), _GRID)
    contrasts = {"t": "one - other", "F": "one; other"}
    glm = {"contrasts": contrasts, "drift_order": 1, "window_volumes": 14}
    study = load_study(validate({"glm": glm}), _EVENTS)
    config = replace(study.run_config(), model=_model(head, random))
    series = Series("self-test", _GRID, _TR_S, tuple(np.linspace(0, 1.9, _GRID.shape[2])))
    pipeline = Pipeline(config, backend, series)

    results = []
    for index in range(_VOLUMES):
        moved = ndimage.shift(head.data, random.normal(0, 0.05, 3), order=1, mode="nearest")
        result = pipeline.step(Volume(series, index, as_image(random.normal(moved, 10))))
        for alert in result.parts_of(Alert):
            if alert.level == "error":
                raise SelfTestFailed(f"The start-up check failed. {alert.text}")
        results.append(result)

    qualities = [result.quality for result in results if result.quality]
    classifications = [result.classification for result in results if result.classification]
    numbers = {
        "head positions": [quality.transform.matrix for quality in qualities],
        "DVARS values": [quality.dvars for quality in qualities],
        "probabilities": [list(each.probabilities.values()) for each in classifications],
        "z-scores": [z_map.values for z_map in pipeline.maps.values()],
    }
    return SelfTestResult({kind: np.array(values, float) for kind, values in numbers.items()})


def warm_up(config: RunConfig, backend: Backend) -> None:
    """Analyse a run's own reference, if it has one, so that its first volume finds much done.

    What depends on the reference alone is then known, and memory of the right sizes is at hand.
    """
    reference = config.motion_reference
    if reference is not None:
        series = Series("warm-up", reference.grid, _TR_S)
        pipeline = Pipeline(config, backend, series)
        for index in range(config.skip, config.skip + 2):
            pipeline.step(Volume(series, index, reference.data))


def _model(head: SpatialImage, random: np.random.Generator) -> Model:
    mask_indices = flat_indices(head.data > 500)
    weights = random.normal(0, 0.02, (2, len(mask_indices))).astype(np.float32)
    params = DecoderParams(kind="softmax", motion="rigid", smooth_fwhm_mm=4, tr_s=_TR_S, lag_s=5)
    network = Network(weights, np.zeros(2), np.zeros((2, 2)))
    return Model(("one", "other"), params, head, mask_indices, network, np.ones(1))
