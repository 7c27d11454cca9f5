"""The virtual subject: a head in a scanner, which knows what its brain and its head did."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.image import (
    Array3D,
    Floats,
    Grid,
    Series,
    SpatialImage,
    Volume,
    as_image,
    transform,
)
from rtfmri.core.timeline import REST, Event, conditions_of
from rtfmri.processing.preprocess.transforms import rigid_matrix
from simulator.anatomy import template_head
from simulator.artefacts import Artefacts
from simulator.balloon import Balloon
from simulator.paradigm import AREAS
from simulator.sampling import sample

Activity = Callable[[float], Mapping[str, float]]
"""How active each motor area is, from 0 to 1, at a time in seconds from the start of the run."""

_FIELD_OF_VIEW_MM = np.array([211.2, 211.2, 120.0])
_SLAB_CENTRE_MM = (0, -18, 22)
_SLAB_TILT_RAD = 0.1
_BALLOON_STEP_S = 0.05

# Standard deviations; together they give a temporal SNR near 60 in the brain.
_THERMAL = 12.5
_FLUCTUATION = 0.007
_FLUCTUATION_SIGMA_VOXELS = 0.55
_PULSE, _BREATH = 0.010, 0.003
_FLUCTUATION_TIME_S = 2.0
_DRIFT = 0.012
_DRIFT_TIME_S = 300.0
_ARTEFACT_SIGMA_MM = 12.0


@dataclass(frozen=True)
class Truth:
    """What really happened during one volume."""

    motion: Floats
    """Three translations and three rotations, as in ``volume`` messages."""
    response: dict[str, float]
    """Each area's signal change at its centre, in percent, at mid-volume."""


class VirtualSubject:
    """A simulated person in a scanner, who gives EPI volumes with a known ground truth.

    Each call of `scan` gives one volume, and `perform` gives a run of them. The volumes hold the
    BOLD response of four motor areas, head motion, drift, and thermal and physiological noise.

    Parameters
    ----------
    seed
        Fixes all noise and motion.
    shape
        The number of voxels along each axis. The field of view is always the same.
    tr_s
        The repetition time in seconds.
    motion
        Scales the head's movement; 1 is a cooperative adult.
    pose
        Where the head lies at the start, as on another day: three translations in mm and three
        rotations in radians. By default it lies in MNI space.
    slab
        Moves the slab of slices likewise.
    artefacts
        Whether to add those of `simulator.artefacts`.

    Attributes
    ----------
    series : Series
        The grid and timing of its volumes.
    truth : list of Truth
        What happened during each volume so far.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        shape: tuple[int, int, int] = (64, 64, 32),
        tr_s: float = 1.0,
        motion: float = 1.0,
        pose: Sequence[float] = (0,) * 6,
        slab: Sequence[float] = (0,) * 6,
        artefacts: bool = False,
    ) -> None:
        self._random = np.random.default_rng(seed)
        self._head = template_head()
        self._tr_s = tr_s
        self._motion_scale = motion
        self._pose = np.array(pose, float)
        grid = Grid(shape, rigid_matrix(slab) @ slab_affine(shape))
        # Interleaved, to the 2.5 ms that Siemens headers keep.
        order = np.argsort([*range(0, shape[2], 2), *range(1, shape[2], 2)])
        self._slice_times_s = np.floor(400 * order * tr_s / shape[2]) / 400
        self.series = Series(f"virtual {seed}", grid, tr_s, tuple(self._slice_times_s.tolist()))
        self.truth: list[Truth] = []

        self._points_mm = grid.world(np.arange(np.prod(shape)))
        posed = rigid_matrix(self._pose)
        self._grey = sample(self._head.grey, grid, posed)
        self._fluid = sample(self._head.fluid, grid, posed)
        in_head = transform(np.linalg.inv(posed), self._points_mm)
        self._near = {name: np.flatnonzero(_blob(name, in_head) > 1e-5) for name in AREAS}
        # The coil's sensitivity stays with the scanner when the head moves.
        x, y, _ = self._points_mm / 100
        self._coil = self._shaped(1 + 0.04 * x - 0.06 * y + 0.08 * (x * x + y * y))
        self._drift_map = 0.7 + 0.5 * self._smooth_noise(6.0)
        self._fluctuation = self._smooth_noise(_FLUCTUATION_SIGMA_VOXELS)
        self._balloon = Balloon(len(AREAS))
        self._response = np.zeros(len(AREAS))
        self._posture = np.zeros(6)
        self._phases = self._random.uniform(0, 2 * np.pi, 2)
        self._artefacts = None
        if artefacts:
            pattern = partial(self._smooth_noise, _ARTEFACT_SIGMA_MM / grid.voxel_mm[0])
            self._artefacts = Artefacts(self._random, tr_s, pattern)

    def brain_mask(self) -> SpatialImage:
        """Return the brain's voxels, with the head in MNI space."""
        grid = self.series.grid
        return SpatialImage(as_image(sample(self._head.brain, grid) > 0.5), grid)

    def activation(self, area: str) -> SpatialImage:
        """Return an area's sustained response in percent, with the head in MNI space."""
        percent = AREAS[area].percent * _blob(area, self._points_mm)
        return SpatialImage(self._shaped(percent), self.series.grid)

    def scan(self, activity: Activity) -> Volume:
        """Live through one TR and return its volume."""
        index = len(self.truth)
        responses, at_mid_volume = self._respond(activity, index * self._tr_s)
        pulse, breath = self._rhythms()
        motion = self._pose + self._move(index, float(breath.mean()))
        if self._artefacts is not None:
            levels = activity((index + 0.5) * self._tr_s)
            motion += self._artefacts.lean(min(sum(levels.get(name, 0) for name in AREAS), 1))
        self.truth.append(Truth(motion, at_mid_volume))

        matrix = rigid_matrix(motion)
        change = self._physiology(index, pulse, breath) + self._task(responses, matrix)
        if self._artefacts is not None:
            change += self._artefacts.change(index, motion - self._pose)
        signal = sample(self._head.intensity, self.series.grid, matrix) * self._coil * (1 + change)
        real, imaginary = signal + _THERMAL * self._noise(), _THERMAL * self._noise()
        return Volume(self.series, index, as_image(np.sqrt(real**2 + imaginary**2).round()))

    def perform(self, events: Sequence[Event], volumes: int) -> Iterator[Volume]:
        """Return the volumes of a run in which the subject follows `events`.

        Raises `UserError` if a condition is neither rest nor one of `simulator.paradigm.AREAS`.
        """
        for name in conditions_of(events):
            if name not in (*AREAS, REST):
                raise UserError(f"The virtual subject cannot do {name!r}. {suggest(name, AREAS)}")

        def activity(time_s: float) -> dict[str, float]:
            return {
                event.condition: event.modulation
                for event in events
                if 0 <= time_s - event.onset_s < (event.duration_s or 1)
            }

        return (self.scan(activity) for _ in range(volumes))

    def _respond(self, activity: Activity, start_s: float) -> tuple[Floats, dict[str, float]]:
        """Return (areas, slices) responses in percent, and each area's at mid-volume."""
        times_s = np.linspace(0, self._tr_s, int(np.ceil(self._tr_s / _BALLOON_STEP_S)) + 1)
        course = [self._response]
        for time_s in times_s[:-1] + times_s[1] / 2:
            levels = activity(start_s + time_s)
            drive = np.clip([levels.get(name, 0.0) for name in AREAS], 0, 1)
            course.append(self._balloon.step(drive, times_s[1]))
        self._response = course[-1]
        percent = np.array(course).T * [[area.percent] for area in AREAS.values()]
        middle = [float(np.interp(self._tr_s / 2, times_s, row)) for row in percent]
        by_slice = np.array([np.interp(self._slice_times_s, times_s, row) for row in percent])
        return by_slice, dict(zip(AREAS, middle, strict=True))

    def _rhythms(self) -> Floats:
        """Return the heartbeat and the breath, of unit variance, at each slice's time."""
        rates_hz = np.array([1.13, 0.27]) * (1 + 0.06 * self._random.normal(size=2))
        phases = self._phases[:, None] + 2 * np.pi * rates_hz[:, None] * self._slice_times_s
        self._phases += 2 * np.pi * rates_hz * self._tr_s
        return np.sqrt(2) * np.sin(phases)

    def _move(self, index: int, breath: float) -> Floats:
        """Return the head's motion: it wanders, nods with each breath, and now and then shifts."""
        if index == 0:
            return np.zeros(6)
        unit = np.array([0.5, 1, 1.5, 0.02, 0.008, 0.008])
        self._posture += 0.012 * np.sqrt(self._tr_s) * unit * self._random.normal(size=6)
        if self._random.random() < self._tr_s / 90:
            self._posture += 0.1 * unit * self._random.normal(size=6)
        return self._motion_scale * (self._posture + 0.01 * breath * unit * [0, 1, 1, 1, 0, 0])

    def _task(self, responses: Floats, matrix: Floats) -> Array3D:
        """Return the relative change of signal in the motor areas, which move with the head."""
        columns, rows, slices = self.series.grid.shape
        change = np.zeros(columns * rows * slices, np.float32)
        for (name, near), by_slice in zip(self._near.items(), responses, strict=True):
            in_head = transform(np.linalg.inv(matrix), self._points_mm[:, near])
            change[near] += _blob(name, in_head) * by_slice[near // (columns * rows)] / 100
        return self._shaped(change)

    def _physiology(self, index: int, pulse: Floats, breath: Floats) -> Array3D:
        """Return the relative change of signal from everything but the task."""
        keep = math.exp(-self._tr_s / _FLUCTUATION_TIME_S)
        fresh = self._smooth_noise(_FLUCTUATION_SIGMA_VOXELS)
        self._fluctuation = keep * self._fluctuation + math.sqrt(1 - keep**2) * fresh
        warmed = 1 - math.exp(-index * self._tr_s / _DRIFT_TIME_S)
        return (
            _FLUCTUATION * (0.5 + self._grey) * self._fluctuation
            + _PULSE * self._fluid * pulse.astype(np.float32)
            + _BREATH * self._grey * breath.astype(np.float32)
            + _DRIFT * warmed * self._drift_map
        )

    def _smooth_noise(self, sigma_voxels: float) -> Array3D:
        smooth = ndimage.gaussian_filter(self._noise().T, sigma_voxels, mode="wrap", truncate=2.5).T
        return smooth / smooth.std()

    def _noise(self) -> Array3D:
        return self._random.standard_normal(self.series.grid.shape[::-1], np.float32).T

    def _shaped(self, values: Floats | Array3D) -> Array3D:
        return as_image(values.reshape(self.series.grid.shape, order="F"))


def _blob(name: str, points_mm: Floats) -> Floats:
    """Return an area's profile, 1 at its centre, at (3, n) points in MNI space."""
    area = AREAS[name]
    squares = ((points_mm - np.array(area.centre_mm)[:, None]) ** 2).sum(axis=0) / area.sigma_mm**2
    return np.exp(-0.5 * squares)


def slab_affine(shape: tuple[int, int, int]) -> Floats:
    """Return the affine of a slightly tilted axial slab, in the LAS order of mosaics as read."""
    affine = rigid_matrix([*_SLAB_CENTRE_MM, _SLAB_TILT_RAD, 0, 0])
    affine[:3, :3] *= _FIELD_OF_VIEW_MM / shape * [-1, 1, 1]
    affine[:3, 3] -= affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine
