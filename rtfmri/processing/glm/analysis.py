"""The live GLM: z-maps after every volume, over the whole run and over a sliding window."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rtfmri.compute.interface import DeviceArray
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices
from rtfmri.core.results import Activation, Alert, MapSummary
from rtfmri.inputs.study.events import late_alert
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.glm.design import Design
from rtfmri.processing.glm.kalman import RefinedKalman
from rtfmri.processing.glm.noise import NeighbourPooling, NoiseScale
from rtfmri.processing.glm.robust import RobustWindow
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_GROUP_SPAN_S = 0.25
"""Voxels sampled within this time of each other share a design. The HRF is far slower."""
NO_TR = "The GLM needs the TR, and the files do not give it. Give --tr, or scanner.tr_s."


@dataclass
class _RunningGlm:
    """One model that is fitted as the volumes come."""

    design: Design
    fit: RefinedKalman | RobustWindow
    contrasts: list[Floats]
    """Padded to the design's width."""

    def z_scores(self, index: int, values: DeviceArray) -> list[DeviceArray | None]:
        """Take a volume, and return each contrast's z-scores, or None if it has none yet."""
        self.fit.update(index, values, self.design.rows(index))
        return self.fit.z_scores(*self.contrasts)


class GlmAnalysis:
    """The `Analysis` that fits the GLM to each smoothed volume, and keeps its latest z-maps."""

    name = "GLM"

    def __init__(self) -> None:
        self.maps: dict[MapKey, ZMap] = {}

    def start(self, context: RunContext) -> Iterator[Alert]:
        if context.tr_s is None:
            raise UserError(NO_TR)
        self._context = context
        config, space, backend = context.config, context.space, context.backend
        settings, fwhm_mm = config.glm, config.preprocess.smooth_fwhm_mm

        times_s = np.full(len(space.mask_indices), context.tr_s / 2)
        sampled_s = context.voxel_times_s()
        if sampled_s is not None:
            times_s[:] = sampled_s
        order, sizes, offsets_s = _group_by_time(times_s)
        self._mask_indices = space.mask_indices[order]
        self._device_indices = backend.upload(self._mask_indices)
        pooling = None
        if settings.autocorrelation == "pooled":
            pooling = NeighbourPooling(backend, space.grid, self._mask_indices, fwhm_mm)

        design = Design(context.timeline, settings, offsets_s)
        kalman = RefinedKalman(backend, sizes, design.columns, pooling=pooling)
        self._whole_run = self._running_glm(design, kalman)
        self._window = None
        if window := settings.window_volumes:
            # A window is too short for more than a line, and higher powers of a time far from
            # zero could not be told apart within it.
            linear = {"drift_order": min(settings.drift_order, 1), "high_pass_s": None}
            design = Design(context.timeline, settings.model_copy(update=linear), offsets_s)
            fit: RefinedKalman | RobustWindow
            if settings.window_method == "robust":
                scale = NoiseScale(backend, space.grid, self._mask_indices, fwhm_mm)
                fit = RobustWindow(backend, sizes, scale, window)
            else:
                fit = RefinedKalman(backend, sizes, design.columns, pooling=pooling, window=window)
            self._window = self._running_glm(design, fit)

        events = context.timeline.events
        if config.volumes and (alert := late_alert(events, config.volumes, context.tr_s)):
            yield alert

    def step(self, volume: PreprocessedVolume) -> Iterator[Activation]:
        context = self._context
        smoothed = volume.smoothed(context.config.preprocess.smooth_fwhm_mm)
        values = context.backend.take(smoothed, self._device_indices)
        maps = self._maps_of(self._whole_run, volume.index, values)
        window_summaries = None
        if self._window is not None:
            maps |= self._maps_of(self._window, volume.index, values)
            window_summaries = self._summaries(maps, window=True)
        summaries = self._summaries(maps, window=False)
        self.maps = maps
        yield Activation(volume.index, summaries, window_summaries)

    def end(self) -> Iterator[Alert]:
        contrasts = self._context.config.contrasts
        lacking = [name for name in contrasts if MapKey(name, window=False) not in self.maps]
        if lacking:
            yield Alert("warning", "contrast_not_estimable", not_estimable(lacking))

    def _running_glm(self, design: Design, fit: RefinedKalman | RobustWindow) -> _RunningGlm:
        contrasts = [
            np.pad(weights, [(0, 0), (0, design.columns - weights.shape[1])])
            for weights in self._context.config.contrasts.values()
        ]
        return _RunningGlm(design, fit, contrasts)

    def _maps_of(self, glm: _RunningGlm, index: int, values: DeviceArray) -> dict[MapKey, ZMap]:
        context, maps = self._context, {}
        for name, z in zip(context.config.contrasts, glm.z_scores(index, values), strict=True):
            if z is not None:
                key = MapKey(name, window=glm is self._window)
                maps[key] = ZMap(index, context.space.grid, self._mask_indices, z, context.backend)
        return maps

    def _summaries(self, maps: dict[MapKey, ZMap], window: bool) -> dict[str, MapSummary | None]:
        config = self._context.config
        summaries: dict[str, MapSummary | None] = {}
        for name in config.contrasts:
            z_map = maps.get(MapKey(name, window))
            summaries[name] = None if z_map is None else _summarise(z_map, config.glm.threshold_z)
        return summaries


def not_estimable(contrasts: Iterable[str]) -> str:
    """Explain why some contrasts have no map."""
    return (
        f"There is no map for {', '.join(map(repr, contrasts))}: the run was too short, a "
        "condition never occurred (are the onsets in seconds?), "
        "or it cannot be told from the other regressors."
    )


def _group_by_time(times_s: Floats) -> tuple[Indices, list[int], Floats]:
    """Return the order that sorts voxels into groups, the groups' sizes and their mean times."""
    bins = ((times_s - times_s.min()) / _GROUP_SPAN_S).astype(np.uint16)
    sizes = np.bincount(bins)
    sums_s = np.bincount(bins, times_s)
    used = sizes > 0
    return np.argsort(bins, kind="stable"), sizes[used].tolist(), sums_s[used] / sizes[used]


def _summarise(z_map: ZMap, threshold_z: float) -> MapSummary:
    peak = z_map.backend.peak(z_map.on_device, threshold_z)
    peak_mm = z_map.grid.world(z_map.mask_indices[[peak.position]])[:, 0]
    return MapSummary(peak.value, peak_mm.tolist(), peak.count_above)
