"""The images and time series of one run, computed for the dashboard's pages.

All images are in the closest canonical orientation: the axes run right, forward and up. They are
sent as bytes, with the first axis varying fastest.
"""

import threading
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, SpatialImage, transform
from rtfmri.core.messages import Message
from rtfmri.core.timeline import Timeline
from rtfmri.core.worker import Packet
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.outputs.dashboard.recent_activity import RecentActivity
from rtfmri.outputs.dashboard.textures import BrainTextures
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.writing import read_written_image
from rtfmri.processing.glm.design import Design
from rtfmri.processing.preprocess.reslicing import as_closest_canonical
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA

Voxel = tuple[int, int, int]

_MIN_RISE = 3.0
"""With no map to show, a voxel lights up when its recent rise exceeds this."""
_CACHED_TIME_SERIES = 16
_PEAK_SIGMA_MM = 5.0
_MIN_PEAK_STRENGTH = 0.25
_MAX_Z_HUNDREDTHS = 32000


class Scene:
    """Makes the pictures and time series of one run, as the pages ask for them.

    The voxels are read from the run's recording. Methods return None while there is nothing to
    show, and may be called from several threads.

    Parameters
    ----------
    space : Packet
        The run's folder and name, and three images: the reference, the mask and the ROIs.
    start : dict
        The ``run_start`` message.
    volumes : list of dict
        The run's ``volume`` messages. The caller goes on adding to this list.
    settings : dict
        The study's ``glm`` table and ``smooth_fwhm_mm``, and as ``t1`` the path of the aligned T1
        image's brain, or None.
    """

    def __init__(
        self, space: Packet, start: Message, volumes: list[Message], settings: Message
    ) -> None:
        self._start = start
        self._volumes = volumes
        self._settings = settings
        self._files = RunFiles(Path(space.fields["folder"]), space.fields["run"])
        self._recording = Recording(self._files)
        self._reference = _image(space, 0)
        self._mask = _image(space, 1).data > 0
        self._rois = _image(space, 2).data > 0
        self._grid = self._reference.grid
        self._white = float(np.percentile(self._reference.data[self._mask], 99.5)) or 1.0
        self._lock = threading.Lock()
        self._newest: tuple[int, bytes] | None = None
        """The index and greys of the last volume that was asked for."""
        self._time_series: dict[Voxel, list[float]] = {}
        """Those of the voxels that were asked for last, with the newest at the end."""
        self._recent = RecentActivity(self._mask, self._grid.voxel_mm)

    def geometry(self) -> Message:
        """Return the grid, and the range of voxels along each axis that holds the brain."""
        (box,) = ndimage.find_objects(self._mask.astype(np.int8))
        return {
            "shape": self._grid.shape,
            "affine": self._grid.affine,
            "voxel_mm": self._grid.voxel_mm,
            "brain": [[side.start, side.stop] for side in box],
        }

    def newest_volume(self) -> bytes | None:
        """Return the newest volume in 256 greys, even if it is unusable."""
        if not self._volumes:
            return None
        with self._lock:
            volume = self._volumes[-1]
            if self._newest is None or self._newest[0] != volume["index"]:
                recorded = self._so_far()
                if not recorded.has_volume(volume):
                    return None
                greys = _greys(recorded.realigned(volume, self._grid), self._white)
                self._newest = volume["index"], greys
            return self._newest[1]

    def z_scores(self, z_map: Packet | None) -> bytes | None:
        """Return hundredths of z, as 16-bit integers."""
        if z_map is None:
            return None
        is_f = z_map.fields["contrast"] in self._recording.f_contrasts
        lowest = 0 if is_f else -_MAX_Z_HUNDREDTHS
        hundredths = np.clip(100 * _image(z_map).data, lowest, _MAX_Z_HUNDREDTHS)
        return hundredths.round().astype("<i2").tobytes("F")

    def rois(self) -> bytes:
        """Return 1 for each voxel in an ROI that this run uses, or that was made from it."""
        recorded = [as_closest_canonical(roi).data > 0 for roi in self._recording.rois()]
        return np.any([self._rois, *recorded], axis=0).astype(np.uint8).tobytes("F")

    def time_series(self, voxel: Voxel) -> Message | None:
        """Return a voxel's smoothed signal in percent, and the design's least-squares fit to it."""
        recorded = self._so_far()
        volumes = self._usable(recorded)
        offsets_mm, weights = _kernel(self._settings["smooth_fwhm_mm"])
        points_mm = transform(self._grid.affine, np.array(voxel, float)[:, None]) + offsets_mm
        with self._lock:
            known = self._time_series.pop(voxel, [])
            new_volumes = volumes[len(known) :]
            known += (recorded.time_series(new_volumes, points_mm) @ weights).tolist()
            self._time_series[voxel] = known
            if len(self._time_series) > _CACHED_TIME_SERIES:
                oldest = next(iter(self._time_series))
                del self._time_series[oldest]
            values = np.array(known[: len(volumes)])
        if not len(values) or not values.mean() > 0:
            return None
        percent = 100 * (values / values.mean() - 1)
        indices = [volume["index"] for volume in volumes]
        return {"indices": indices, "values": percent.round(3), "fit": self._fit(indices, percent)}

    def t1(self) -> bytes | None:
        """Return the aligned T1 image's brain in 256 greys, on the run's grid."""
        if self._t1 is None:
            return None
        mapping = self._t1.grid.inverse @ self._grid.affine
        blurred = ndimage.gaussian_filter(self._t1.data, 1.0 / self._t1.grid.voxel_mm)
        values = ndimage.affine_transform(blurred, mapping, 0, self._grid.shape, order=1)
        return _greys(values, np.percentile(values[self._mask], 99.5) or 1.0)

    @cached_property
    def _t1(self) -> SpatialImage | None:
        path = self._settings["t1"]
        return read_written_image(path) if path and path.exists() else None

    @cached_property
    def textures(self) -> BrainTextures:
        """The 3D brain of the audience's page."""
        return BrainTextures(self._reference, self._mask, self._t1)

    def light(self, z_maps: list[Packet | None]) -> bytes:
        """Return the 3D brain's glow: each map in its colour or, with no maps, any recent rise."""
        if z_maps:
            return self.textures.light([self._strength(z_map) for z_map in z_maps])
        with self._lock:
            rises = [self._recent.rise()] if self._update_recent() else []
        return self.textures.light([np.clip((rise - _MIN_RISE) / 2, 0, 1) for rise in rises])

    def peaks(self, z_maps: list[Packet | None]) -> list[list[int] | None]:
        """Return the voxel at the middle of each map's strongest cluster, or None for a speck."""
        sigma = _PEAK_SIGMA_MM / self._grid.voxel_mm
        peaks: list[list[int] | None] = []
        for z_map in z_maps:
            smoothed = ndimage.gaussian_filter(self._strength(z_map), sigma)
            if smoothed.max() > _MIN_PEAK_STRENGTH:
                peaks.append([int(index) for index in ndimage.maximum_position(smoothed)])
            else:
                peaks.append(None)
        return peaks

    def connectivity(self, voxel: Voxel) -> bytes | None:
        """Return the glow of each voxel's correlation with a seed: positive, then negative."""
        with self._lock:
            strengths = self._recent.connectivity(voxel) if self._update_recent() else None
        return None if strengths is None else self.textures.light(strengths)

    def _strength(self, z_map: Packet | None) -> Array3D:
        """Scale a z-map from 0 at the threshold to 1 at three above it."""
        if z_map is None:
            return np.zeros(self._grid.shape, np.float32)
        return np.clip((_image(z_map).data - self._settings["glm"]["threshold_z"]) / 3, 0, 1)

    def _so_far(self) -> Recording:
        """Return the recording anew, with the volumes that it has by now."""
        return Recording(self._files)

    def _usable(self, recorded: Recording) -> list[Message]:
        volumes = list(self._volumes)  # Another thread adds to it.
        return [volume for volume in volumes if volume["usable"] and recorded.has_volume(volume)]

    def _update_recent(self) -> bool:
        """Bring the recent activity up to date, and tell whether it has enough volumes."""
        recorded = self._so_far()
        return self._recent.update(
            self._usable(recorded), partial(recorded.realigned, target=self._grid)
        )

    def _fit(self, indices: list[int], values: Floats) -> Floats | None:
        """Return the design's least-squares fit to a time series, once that is long enough."""
        start = self._start
        if not start["events"] or not start["tr"]:
            return None
        glm = GlmSettings(**self._settings["glm"] | {"motion_regressors": False})
        design = Design(Timeline.from_run_start(start), glm, np.array([start["tr"] / 2]))
        if len(indices) < 2 * design.columns:
            return None
        rows = np.vstack([design.rows(index) for index in indices])
        return (rows @ np.linalg.lstsq(rows, values, rcond=1e-6)[0]).round(3)


def _image(packet: Packet, number: int = 0) -> SpatialImage:
    """Unpack one of a packet's images."""
    return as_closest_canonical(SpatialImage.from_bytes(packet.fields, packet.blobs[number]))


def _greys(image: Array3D, white: float) -> bytes:
    return (255 * np.clip(image / white, 0, 1)).astype(np.uint8).tobytes("F")


def _kernel(fwhm_mm: float) -> tuple[Floats, Floats]:
    """Return (3, n) offsets in mm and (n,) weights that sample a Gaussian."""
    steps = np.array(list(product(range(-2, 3), repeat=3)), float).T
    weights = np.exp(-0.5 * np.square(steps).sum(axis=0))
    return steps * fwhm_mm / FWHM_PER_SIGMA, weights / weights.sum()
