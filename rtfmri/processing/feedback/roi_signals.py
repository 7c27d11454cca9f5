"""The ROIs of one run: placing them, and extracting their signals from each volume."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices
from rtfmri.core.messages import Message, alert
from rtfmri.inputs.study.blocks import ASSUMED_TR_S, Position
from rtfmri.inputs.study.schema.feedback import SignalSettings
from rtfmri.processing.analysis import RunContext
from rtfmri.processing.feedback.denoising import Observation, RoiTimeSeries, for_z_scores
from rtfmri.processing.feedback.roi_placement import PlacedRoi, place_roi
from rtfmri.processing.feedback.signals import RoiMeasure
from rtfmri.processing.glm.design import Design
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume


class RoiMeans:
    """Weighted means of r ROIs. Only their voxels leave the device."""

    def __init__(self, backend: Backend, rois: Sequence[PlacedRoi]) -> None:
        self._backend = backend
        self._count = len(rois)
        mask_indices: Indices = np.concatenate(
            [np.zeros(0, np.intp), *(roi.mask_indices for roi in rois)]
        )
        self._mask_indices = backend.upload(mask_indices) if rois else None
        self._owners = np.repeat(np.arange(len(rois)), [len(roi.mask_indices) for roi in rois])
        shares = (roi.weights / roi.weights.sum(dtype=float) for roi in rois)
        self._shares = np.concatenate([np.zeros(0), *shares])
        self._lateness = np.zeros(len(mask_indices))
        self._previous: tuple[int, Floats] | None = None

    def voxels(self, image: DeviceArray) -> Floats:
        """Return the values of all the ROIs' voxels, one ROI after another."""
        if self._mask_indices is None:
            return np.zeros(0)
        return self._backend.download(self._backend.take(image, self._mask_indices)).astype(float)

    def correct_timing(self, lateness_trs: Floats) -> None:
        """Take each voxel as it was so many TRs before it was sampled, from now on."""
        self._lateness = lateness_trs

    def of(self, index: int, image: DeviceArray) -> tuple[Floats, Floats]:
        """Return the (r,) means as sampled, and as corrected for slice timing.

        The correction interpolates towards the volume before. After a gap there is none.
        """
        values = timed = self.voxels(image)
        if self._previous is not None and self._previous[0] == index - 1:
            timed = values + self._lateness * (self._previous[1] - values)
        self._previous = index, values
        return self._means(values), self._means(timed)

    def _means(self, values: Floats) -> Floats:
        return np.bincount(self._owners, self._shares * values, self._count).astype(float)


class RoiSignalExtractor:
    """`rois` are those that can be used in this run. `alerts` tell of the others."""

    def __init__(self, context: RunContext) -> None:
        plan, backend = context.plan, context.backend
        self._context = context
        self._settings = settings = plan.study.denoise
        self._tr_s = context.tr_s or ASSUMED_TR_S
        self.rois: dict[str, PlacedRoi] = {}
        self.alerts: list[Message] = []
        for name in plan.study.rois:
            self._place(name)
        self._means = RoiMeans(backend, list(self.rois.values()))
        self._masks = RoiMeans(backend, [self.rois[n] for n in settings.masks if n in self.rois])
        tasks = [event for event in plan.events if event.condition not in plan.baseline]
        glm = plan.study.glm.model_copy(update={"derivative": False})
        self._design = Design(tasks, glm, self._tr_s, np.array([self._set_timing()]), (0, None))
        self._courses: list[RoiTimeSeries] = []
        """As the study asks, then as a z-score needs them if that differs."""
        self.latest: Message = {
            key: dict.fromkeys(plan.study.rois) for key in ("means", "denoised")
        }

    def add(self, frame: PreprocessedVolume, position: Position, global_signal: float) -> None:
        """Take a volume that is usable and not censored."""
        if not self.rois:
            return
        fwhm_mm = self._context.plan.study.preprocess.smooth_fwhm_mm
        means, timed = self._means.of(frame.index, frame.smoothed(fwhm_mm))
        # Unsmoothed, or grey matter's response would leak into white matter's signal.
        masks = self._masks.of(frame.index, frame.realigned)[0]
        task = self._design.responses(frame.index)[0]
        seen = Observation(frame.index * self._tr_s, position, timed, task, frame.motion, masks)
        if self._settings.global_signal:
            seen = replace(seen, masks=np.append(masks, global_signal))
        if not self._courses:
            self._courses = [RoiTimeSeries(self._settings, seen)]
            if (fuller := for_z_scores(self._settings)) != self._settings:
                self._courses.append(RoiTimeSeries(fuller, seen))
        for courses in self._courses:
            courses.add(seen)
        full = self._courses[-1]
        assert full.newest is not None
        percent = 100 * (full.cleaned([full.newest])[0] / full.fit.rest - 1)
        self.latest = {
            key: self.latest[key] | dict(zip(self.rois, values.tolist(), strict=True))
            for key, values in (("means", means), ("denoised", percent))
        }

    def measure(self, signal: SignalSettings) -> RoiMeasure | None:
        """Return a signal's formula, once there has been a volume."""
        if not self._courses:
            return None
        courses = self._courses[-1 if signal.kind == "zscore" else 0]
        return RoiMeasure(signal, courses, list(map(list(self.rois).index, signal.all_rois)))

    def _place(self, name: str) -> None:
        plan, space = self._context.plan, self._context.space
        try:
            roi = self.rois[name] = place_roi(name, plan.rois[name], space.reference, space.slab)
        except UserError as error:
            lost = [each for each, signal in plan.signals.items() if name in signal.all_rois]
            outcome = (
                f"there is no signal {' or '.join(map(repr, lost))}" if lost else "it is left out"
            )
            text = f"{error} In this run {outcome}."
            self.alerts.append(alert("error", "roi_unusable", text) | {"signals": lost})
            return
        if roi.warning:
            self.alerts.append(alert("warning", "roi_partial", roi.warning))

    def _set_timing(self) -> float:
        """Return the moment within a volume that the means stand for."""
        times = self._context.space.sample_times
        if not self._settings.slice_timing or not self.rois:
            return self._tr_s / 2
        if times is None:
            text = "The files give no slice times, so denoise.slice_timing does nothing."
            self.alerts.append(alert("warning", "no_slice_times", text))
            return self._tr_s / 2
        times_s = self._means.voxels(times)
        self._means.correct_timing(np.minimum((times_s - times_s.min()) / self._tr_s, 1))
        return float(times_s.min())
