"""The live GLM: z-maps after every volume, over the whole run and over a sliding window."""

from collections.abc import Iterable, Iterator

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices
from rtfmri.core.messages import Message, alert
from rtfmri.inputs.study.events import late_events
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.glm.design import Design
from rtfmri.processing.glm.kalman import RefinedKalman
from rtfmri.processing.glm.noise import NeighbourPooling, NoiseScale
from rtfmri.processing.glm.robust import RobustWindow
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_GROUP_SPAN_S = 0.25
"""Voxels sampled within this time of each other share a design. The HRF is far slower."""

NO_TR = "The GLM needs the TR, and the files do not give it. Give --tr, or scanner.tr_s."


class GlmAnalysis:
    """See `rtfmri.processing.analysis.Analysis`."""

    name = "GLM"

    def __init__(self) -> None:
        self.maps: dict[MapKey, ZMap] = {}

    def start(self, context: RunContext) -> Iterator[Message]:
        if context.tr_s is None:
            raise UserError(NO_TR)
        self._context = context
        plan, space, backend = context.plan, context.space, context.backend
        settings, scanner = plan.study.glm, plan.study.scanner

        times_s = np.full(len(space.mask_indices), context.tr_s / 2)
        if (sampled_s := context.voxel_times_s()) is not None:
            times_s[:] = sampled_s
        order, sizes, offsets_s = _group_by_time(times_s)
        self._mask_indices = space.mask_indices[order]
        self._device_indices = backend.upload(self._mask_indices)
        pooling, fwhm_mm = None, plan.study.preprocess.smooth_fwhm_mm
        if settings.autocorrelation == "pooled":
            pooling = NeighbourPooling(backend, space.grid, self._mask_indices, fwhm_mm)

        variants: dict[int | None, GlmSettings] = {None: settings}
        if settings.window_volumes:
            # A window is too short for more than a line, and higher powers of a time far from
            # zero could not be told apart within it.
            linear = {"drift_order": min(settings.drift_order, 1), "high_pass_s": None}
            variants[settings.window_volumes] = settings.model_copy(update=linear)
        self._models = {}
        fit: RefinedKalman | RobustWindow
        for window, variant in variants.items():
            span = (scanner.skip, scanner.volumes)
            design = Design(plan.events, variant, context.tr_s, offsets_s, span)
            if window and settings.window_method == "robust":
                scale = NoiseScale(backend, space.grid, self._mask_indices, fwhm_mm)
                fit = RobustWindow(backend, sizes, scale, window)
            else:
                fit = RefinedKalman(backend, sizes, design.columns, pooling=pooling, window=window)
            contrasts = [
                np.pad(weights, [(0, 0), (0, design.columns - weights.shape[1])])
                for weights in plan.contrasts.values()
            ]
            self._models[window is not None] = (design, fit, contrasts)

        late = late_events(plan.events, (scanner.volumes or np.inf) * context.tr_s)
        if late:
            yield alert(
                "warning",
                "events_beyond_run",
                f"{len(late)} of {len(plan.events)} events begin after the run's last volume. "
                "Check that onsets are in seconds, and the number of volumes.",
            )

    def step(self, frame: PreprocessedVolume) -> Iterator[Message]:
        context = self._context
        smoothed = frame.smoothed(context.plan.study.preprocess.smooth_fwhm_mm)
        values = context.backend.take(smoothed, self._device_indices)
        maps: dict[MapKey, ZMap] = {}
        message: Message = {"type": "activation", "index": frame.index}
        for window, (design, fit, contrasts) in self._models.items():
            fit.update(frame.index, values, design.rows(frame.index, frame.motion))
            summaries = message["window" if window else "contrasts"] = {}
            for name, z in zip(context.plan.contrasts, fit.z_scores(*contrasts), strict=True):
                summaries[name] = None
                if z is not None:
                    z_map = ZMap(
                        frame.index, context.space.grid, self._mask_indices, z, context.backend
                    )
                    maps[MapKey(name, window)] = z_map
                    summaries[name] = _summarise(z_map, context.plan.study.glm.threshold_z)
        self.maps = maps
        yield message

    def end(self) -> Iterator[Message]:
        contrasts = self._context.plan.contrasts
        if lacking := [name for name in contrasts if MapKey(name, False) not in self.maps]:
            yield alert("warning", "contrast_not_estimable", not_estimable(lacking))


def not_estimable(contrasts: Iterable[str]) -> str:
    return (
        f"There is no map for {', '.join(map(repr, contrasts))}: the run was too short, a "
        "condition never occurred (are the onsets in seconds?), "
        "or it cannot be told from the other regressors."
    )


def _group_by_time(times_s: Floats) -> tuple[Indices, list[int], Floats]:
    """Return the order that sorts voxels into groups, the groups' sizes and their mean times."""
    bins = ((times_s - times_s.min()) / _GROUP_SPAN_S).astype(np.uint16)
    sizes, sums_s = np.bincount(bins), np.bincount(bins, times_s)
    used = sizes > 0
    return np.argsort(bins, kind="stable"), sizes[used].tolist(), sums_s[used] / sizes[used]


def _summarise(z_map: ZMap, threshold_z: float) -> Message:
    peak = z_map.backend.peak(z_map.on_device, threshold_z)
    return {
        "peak_z": peak.value,
        "peak_mm": z_map.grid.world(z_map.mask_indices[[peak.position]])[:, 0].tolist(),
        "active_voxels": peak.count_above,
    }
