"""Realigning and smoothing the volumes of one run."""

from dataclasses import dataclass, field

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.errors import UserError
from rtfmri.core.image import (
    Array3D,
    Floats,
    Grid,
    Indices,
    SpatialImage,
    Volume,
    as_image,
    flat_indices,
)
from rtfmri.core.results import VolumeState
from rtfmri.core.transforms import VolumeTransform
from rtfmri.processing.preprocess.artefacts import SpikeDetector, SpikeVerdict, finite_or, is_blank
from rtfmri.processing.preprocess.brain_size import fd_measure
from rtfmri.processing.preprocess.mask import MaskMismatch, brain_of, fitted_mask
from rtfmri.processing.preprocess.motion import MotionEstimator
from rtfmri.processing.preprocess.reference import like_run
from rtfmri.processing.preprocess.reslicing import reslice
from rtfmri.processing.preprocess.smoothing import Smoother, smoothing_taps
from rtfmri.processing.preprocess.transforms import HEAD_RADIUS_MM, FdMeasure, motion_parameters

_MAX_DAMAGED_SHARE = 0.01
_MIN_FILLED_SHARE = 0.65


@dataclass(frozen=True)
class PreprocessOptions:
    """How to preprocess."""

    fwhm_mm: float
    affine: bool = False
    reference: SpatialImage | None = None
    mask: SpatialImage | None = None
    first_matrix: Floats | None = None
    """From a given reference's world to the first volume's, as a `HeadFinder` has found it."""
    fd_radius_mm: float = HEAD_RADIUS_MM
    fd_centre: str = "origin"
    """As in the study file."""


@dataclass(frozen=True, eq=False)
class AnalysisSpace:
    """Where a run is analysed: the reference's grid, and the mask's voxels on it."""

    reference: SpatialImage
    mask_indices: Indices
    sample_times: DeviceArray | None
    """An image of when each voxel's smoothed signal is taken, in seconds from a volume's start."""
    slab: Grid
    """The run's own grid, placed in the reference's world as of its first volume."""
    fd: FdMeasure = field(default_factory=FdMeasure)
    """How far the head is taken to have moved between two positions."""

    @property
    def grid(self) -> Grid:
        return self.reference.grid


@dataclass(frozen=True, eq=False)
class PreprocessedVolume:
    """One volume on the reference's grid. Images are on the compute device."""

    index: int
    transform: VolumeTransform
    motion: Floats
    realigned: DeviceArray
    smoothed: Smoother
    """Returns the realigned image smoothed by a FWHM in millimetres."""
    state: VolumeState
    """Unless it is usable or spiked, its transform is the last good one."""
    lost_voxels: int = 0
    """How many voxels were not numbers, and have been given their last good values."""
    first_was_bad: bool = False
    """Whether it shows the only usable volume before it to have been spiked, or a warm-up."""


class Preprocessor:
    """Realigns each volume of a run to its reference, and judges whether it is usable.

    Parameters
    ----------
    backend : Backend
        Where to compute.
    options : PreprocessOptions
        The smoothing, the kind of motion, and any reference and mask.
    first : Volume
        The first to be analysed. Pass it to `process` too. It is the reference if none is given.

    Raises
    ------
    MaskMismatch
        If a given mask does not fit the run.
    """

    def __init__(self, backend: Backend, options: PreprocessOptions, first: Volume) -> None:
        self._backend = backend
        self._source = first.series.grid
        # Copies are kept, since the caller may fill a volume's array with the next one.
        self._own_copy = finite_or(first.data, 0.0)[0].copy("F")
        self._last_good = self._own_copy
        self._filled = _filled_slices(self._last_good)
        self._transform = VolumeTransform(np.eye(4))
        self._first_index = first.index
        self._spikes = SpikeDetector(backend)
        self._last_good_motion = np.zeros(6)
        if options.reference is None:
            reference = SpatialImage(self._last_good.copy("F"), self._source)
        else:
            reference = like_run(options.reference, self._source)
        self._grid = reference.grid
        self._motion = MotionEstimator(backend, reference, self._source, affine=options.affine)
        self.in_plane_only = self._motion.in_plane_only
        self._taps = smoothing_taps(options.fwhm_mm, self._grid)
        fd = fd_measure(reference, options.fd_radius_mm, options.fd_centre)
        if options.first_matrix is not None:
            self._transform = VolumeTransform(options.first_matrix)

        chosen = brain_of(reference)
        if options.mask is not None:
            chosen = fitted_mask(options.mask, reference, "the scan")
        slab = Grid(
            self._source.shape, np.linalg.solve(self._transform.matrix, self._source.affine)
        )
        scanned = self._grid.within(slab)
        mask_indices = flat_indices(chosen & scanned)
        if len(mask_indices) == 0:
            kind = UserError if options.mask is None else MaskMismatch
            raise kind("The mask has no voxel inside the scanned slab.")
        self.space = AnalysisSpace(reference, mask_indices, self._sample_times(first), slab, fd)

    def process(self, volume: Volume) -> PreprocessedVolume:
        """Estimate a volume's motion, reslice it, and judge whether it is usable."""
        data, lost_voxels = finite_or(volume.data, self._last_good)
        image = self._backend.upload(data)
        filled_slices = _filled_slices(data)
        state = VolumeState.USABLE
        if lost_voxels > _MAX_DAMAGED_SHARE * len(self.space.mask_indices):
            state = VolumeState.NOT_NUMBERS
        elif filled_slices < _MIN_FILLED_SHARE * self._filled:
            state = VolumeState.BLANK if is_blank(data) else VolumeState.EMPTY_SLICES
        elif volume.index != self._first_index:
            estimate = self._motion.estimate(image, self._transform.matrix)
            if estimate.found:
                self._transform = VolumeTransform(estimate.matrix)
            else:
                state = VolumeState.BLANK if is_blank(data) else VolumeState.NO_MATCH
        realigned = self._reslice(image)
        motion = motion_parameters(self._transform.matrix)

        verdict = None
        if state is VolumeState.USABLE:
            moved_mm = self.space.fd.between(self._last_good_motion, motion)
            verdict = self._spikes.judge(realigned, moved_mm)
            if verdict is SpikeVerdict.SPIKED:
                state = VolumeState.SPIKED
            else:
                self._last_good = data
                self._last_good_motion = motion
                self._filled = filled_slices
        return PreprocessedVolume(
            index=volume.index,
            transform=self._transform,
            motion=motion,
            realigned=realigned,
            smoothed=Smoother(self._backend, realigned, self._grid),
            state=state,
            lost_voxels=lost_voxels,
            first_was_bad=verdict is SpikeVerdict.FIRST_WAS_BAD,
        )

    def release(self) -> None:
        """Let go of the last volume's array, which the caller may then fill with the next.

        This copies it, and is apart from `process` so that the feedback need not wait for that.
        """
        if self._last_good is not self._own_copy:
            np.copyto(self._own_copy, self._last_good)
            self._last_good = self._own_copy

    def _reslice(self, image: DeviceArray) -> DeviceArray:
        return reslice(self._backend, image, self._source, self._transform, self._grid)

    def _sample_times(self, first: Volume) -> DeviceArray | None:
        """Return an image of when each voxel is acquired, or None without slice times.

        Reslicing and smoothing mix slices, so their times are mixed in the same way.
        """
        series = first.series
        if series.slice_times_s is None:
            return None
        across = [axis for axis in range(3) if axis != series.slice_axis]
        times = np.broadcast_to(np.expand_dims(series.slice_times_s, across), self._source.shape)
        backend = self._backend
        moved = self._reslice(backend.upload(as_image(times)))
        return backend.convolve(moved, self._taps)


def _filled_slices(data: Array3D) -> int:
    return int(np.count_nonzero(data.max(axis=(0, 1))))
