"""Framewise displacement and DVARS, as fMRIPrep defines them but causal, and temporal SNR."""

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats, median_of
from rtfmri.core.results import VolumeQuality, VolumeState
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace, PreprocessedVolume

_TSNR_VOXELS = 400
_TSNR_WARM_UP = 5


class TemporalSnr:
    """The temporal signal-to-noise ratio of the run so far, as a median over some voxels.

    A voxel's ratio is its mean over its standard deviation about a linear trend. The sums are
    updated by Welford's method. `value` is None for the first four volumes.
    """

    def __init__(self) -> None:
        self.value: float | None = None
        self._count = 0
        self._mean_time = self._time_squares = 0.0
        self._means = self._squares = self._products = np.zeros(1)

    def add(self, index: int, values: Floats) -> None:
        """Take the (v,) values of volume `index`."""
        self._count += 1
        time_change = index - self._mean_time
        change = values - self._means
        weight = (self._count - 1) / self._count
        self._mean_time += time_change / self._count
        self._time_squares += weight * time_change**2
        self._means = self._means + change / self._count
        self._squares = self._squares + weight * change**2
        self._products = self._products + weight * time_change * change
        if self._count >= _TSNR_WARM_UP:
            variances = (self._squares - self._products**2 / self._time_squares) / (self._count - 2)
            noisy = variances > 1e-12 * self._means**2
            ratios = self._means[noisy] / np.sqrt(variances[noisy])
            self.value = median_of(ratios.astype(np.float32)) if noisy.any() else None


class QualityMeter:
    """Measures each volume's framewise displacement, DVARS, global signal and temporal SNR.

    A volume is compared with the last usable one. The first is compared with itself.
    """

    def __init__(self, backend: Backend, space: AnalysisSpace) -> None:
        self._backend = backend
        self._fd = space.fd
        self._mask_indices = backend.upload(space.mask_indices)
        self._previous: tuple[Floats, DeviceArray] | None = None
        self._scale = 1.0
        voxels = len(space.mask_indices)
        spread = np.linspace(0, voxels - 1, min(voxels, _TSNR_VOXELS))
        self._tsnr_indices = backend.upload(space.mask_indices[spread.astype(int)])
        self._tsnr = TemporalSnr()

    def measure(self, volume: PreprocessedVolume) -> VolumeQuality:
        backend = self._backend
        values = backend.take(volume.realigned, self._mask_indices)
        if self._previous is None:
            # DVARS is given for a brain whose median is 1000. Only the first volume is known yet.
            self._scale = 1000 / (abs(median_of(backend.download(values))) or 1000)
        earlier_motion, earlier_values = self._previous or (volume.motion, values)
        if volume.state is VolumeState.USABLE:
            self._previous = (volume.motion, values)
            tsnr_values = backend.download(backend.take(volume.realigned, self._tsnr_indices))
            self._tsnr.add(volume.index, tsnr_values.astype(float))
        return VolumeQuality(
            volume.index,
            volume.state,
            volume.transform,
            volume.motion,
            fd_mm=self._fd.between(earlier_motion, volume.motion),
            dvars=self._scale * float(backend.moments(values, earlier_values)[1, 0]) ** 0.5,
            global_signal=float(backend.moments(values)[0, 0]),
            tsnr=self._tsnr.value,
        )
