"""The ROIs of one run: placing them, and extracting their signals from each volume."""

from collections.abc import Sequence

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices
from rtfmri.core.results import Alert
from rtfmri.inputs.study.blocks import BlockPosition
from rtfmri.inputs.study.schema.feedback import SignalSettings
from rtfmri.processing.analysis import RunContext
from rtfmri.processing.feedback.denoising import Observation, RoiTimeSeries, for_z_scores
from rtfmri.processing.feedback.roi_placement import PlacedRoi, place_roi
from rtfmri.processing.feedback.signals import RoiFormula
from rtfmri.processing.glm.design import TaskRegressors
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume


class RoiSampler:
    """Weighted means of r ROIs. Only their voxels leave the device."""

    def __init__(self, backend: Backend, rois: Sequence[PlacedRoi]) -> None:
        self._backend = backend
        self._count = len(rois)
        # The empty arrays let `concatenate` work when there are no ROIs.
        parts = [roi.mask_indices for roi in rois]
        mask_indices: Indices = np.concatenate([np.zeros(0, np.intp), *parts])
        self._mask_indices = backend.upload(mask_indices) if rois else None
        self._roi_of_voxel = np.repeat(
            np.arange(len(rois)), [len(roi.mask_indices) for roi in rois]
        )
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
        return np.bincount(self._roi_of_voxel, self._shares * values, self._count).astype(float)


class RoiSignalExtractor:
    """Places a run's ROIs on its grid, and follows their signals from volume to volume.

    Attributes
    ----------
    rois : dict of PlacedRoi
        Those that can be used in this run.
    alerts : list of Alert
        What was found when placing them, and why any other is left out.
    means, denoised : dict
        Each ROI's latest value, as in `RoiValues`.
    """

    def __init__(self, context: RunContext) -> None:
        config, timeline = context.config, context.timeline
        self._context = context
        self._settings = config.denoise
        self._tr_s = timeline.assumed_tr_s
        self.rois: dict[str, PlacedRoi] = {}
        self.alerts: list[Alert] = []
        for name in config.roi_settings:
            self._place(name)
        masks = [self.rois[name] for name in self._settings.masks if name in self.rois]
        self._roi_sampler = RoiSampler(context.backend, list(self.rois.values()))
        self._mask_sampler = RoiSampler(context.backend, masks)
        self._offset_s = self._set_timing()
        tasks = [name for name in timeline.conditions if name not in config.baseline]
        self._task = TaskRegressors(timeline, tasks, config.glm.hrf)
        self._time_series: list[RoiTimeSeries] = []
        """As the study asks, then as a z-score needs them if that differs."""
        self.means: dict[str, float | None] = dict.fromkeys(config.roi_settings)
        self.denoised: dict[str, float | None] = dict.fromkeys(config.roi_settings)

    def add(self, volume: PreprocessedVolume, position: BlockPosition) -> None:
        """Take a volume that is usable and not censored."""
        if not self.rois:
            return
        index, timeline = volume.index, self._context.timeline
        smoothed = volume.smoothed(self._context.config.preprocess.smooth_fwhm_mm)
        means, slice_timed = self._roi_sampler.of(index, smoothed)
        # Unsmoothed, or grey matter's response would leak into white matter's signal.
        nuisance_means, _ = self._mask_sampler.of(index, volume.realigned)
        if self._settings.global_signal:
            nuisance_means = np.append(nuisance_means, timeline.volume(index).global_signal)
        task = self._task.at(np.array([index * self._tr_s + self._offset_s]))[0]
        observed = Observation(index, position, slice_timed, task, nuisance_means)

        if not self._time_series:
            self._time_series = [RoiTimeSeries(self._settings, timeline, observed)]
            fuller = for_z_scores(self._settings)
            if fuller != self._settings:
                self._time_series.append(RoiTimeSeries(fuller, timeline, observed))
        for time_series in self._time_series:
            time_series.add(observed)

        fullest = self._time_series[-1]
        assert fullest.newest is not None
        percent = 100 * (fullest.cleaned([fullest.newest])[0] / fullest.fit.rest - 1)
        # New dictionaries, since results that have gone out still hold the old ones.
        self.means = self.means | dict(zip(self.rois, means.tolist(), strict=True))
        self.denoised = self.denoised | dict(zip(self.rois, percent.tolist(), strict=True))

    def formula(self, signal: SignalSettings) -> RoiFormula | None:
        """Return a signal's formula, once there has been a volume."""
        if not self._time_series:
            return None
        time_series = self._time_series[-1 if signal.kind == "zscore" else 0]
        names = list(self.rois)
        return RoiFormula(signal, time_series, [names.index(name) for name in signal.all_rois])

    def _place(self, name: str) -> None:
        config, space = self._context.config, self._context.space
        try:
            roi = place_roi(name, config.rois[name], space.reference, space.slab)
        except UserError as error:
            lost = [each for each, signal in config.signals.items() if name in signal.all_rois]
            outcome = "it is left out"
            if lost:
                outcome = f"there is no signal {' or '.join(map(repr, lost))}"
            text = f"{error} In this run {outcome}."
            self.alerts.append(Alert("error", "roi_unusable", text, signals=lost))
            return
        self.rois[name] = roi
        if roi.warning:
            self.alerts.append(Alert("warning", "roi_partial", roi.warning))

    def _set_timing(self) -> float:
        """Set slice timing correction up. Return the moment of a volume that the means are of."""
        sample_times = self._context.space.sample_times
        if not self._settings.slice_timing or not self.rois:
            return self._tr_s / 2
        if sample_times is None:
            text = "The files give no slice times, so denoise.slice_timing does nothing."
            self.alerts.append(Alert("warning", "no_slice_times", text))
            return self._tr_s / 2
        times_s = self._roi_sampler.voxels(sample_times)
        self._roi_sampler.correct_timing(np.minimum((times_s - times_s.min()) / self._tr_s, 1))
        return float(times_s.min())
