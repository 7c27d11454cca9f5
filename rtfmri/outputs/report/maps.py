"""The report's z-maps with their clusters, its ROIs and its carpet plot."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtfmri.core.image import SpatialImage, as_image, unmask
from rtfmri.outputs.recording import layout
from rtfmri.outputs.report.rendering import Slices, png
from rtfmri.outputs.report.run import ReportedRun

MIN_CLUSTER_VOXELS = 5
MAX_CLUSTER_ROWS = 10
CARPET_SD = 2.0
"""The carpet plot is black and white at so many standard deviations from the trend."""
_SLICES = 7
_CARPET_VOXELS = 240
_CARPET_COLUMNS = 600


@dataclass(frozen=True)
class ClusterRow:
    """One line of a map's table of clusters."""

    peak_z: float
    peak_mm: list[float]
    voxels: int
    millilitres: float


@dataclass(frozen=True)
class MapView:
    """What the report shows of one contrast: its slices, and its clusters."""

    name: str
    is_f: bool
    """Whether it is an F contrast, which has no negative side."""
    picture: str
    """A PNG in base 64."""
    edges: tuple[str, str]
    """The sides of the head at the picture's left and right."""
    full_z: float
    """The z at which the colours reach full strength."""
    clusters: list[ClusterRow]


@dataclass(frozen=True)
class RoiView:
    """A picture of all the ROIs, with fields as in `MapView`."""

    picture: str
    edges: tuple[str, str]


def clusters_of(z_map: SpatialImage, threshold_z: float) -> list[ClusterRow]:
    """Return the clusters of either sign, joined face to face, with the strongest peak first."""
    grid = z_map.grid
    scores = z_map.data.ravel("F")
    found = []
    for sign in (1, -1):
        labels = ndimage.label(sign * z_map.data > max(threshold_z, 0))[0].ravel("F")
        members = np.flatnonzero(labels)
        strongest_first = members[np.argsort(-sign * scores[members], kind="stable")]
        # In that order, each cluster's first voxel is its peak.
        _, firsts, sizes = np.unique(labels[strongest_first], return_index=True, return_counts=True)
        for peak, size in zip(strongest_first[firsts], sizes.tolist(), strict=True):
            if size >= MIN_CLUSTER_VOXELS:
                peak_mm = grid.world(peak[None])[:, 0].tolist()
                found.append(ClusterRow(float(scores[peak]), peak_mm, size, size * grid.voxel_ml))
    return sorted(found, key=lambda cluster: -abs(cluster.peak_z))


def map_views(run: ReportedRun) -> list[MapView]:
    """Return a view of each contrast whose z-map was saved."""
    if run.space is None or not run.start["contrasts"]:
        return []
    threshold_z = max(run.study["glm"]["threshold_z"], 0)
    slices = Slices(run.space.reference)
    views = []
    for name in run.start["contrasts"]:
        z_map = run.recording.image(layout.z_map_ending(name, window=False))
        if z_map is None:
            continue
        is_f = name in run.recording.f_contrasts
        if is_f:  # A negative z only means a small F.
            z_map = SpatialImage(np.maximum(z_map.data, 0), z_map.grid)
        absolute_z = np.abs(z_map.data)
        full_z = max(np.ceil(float(absolute_z.max())), np.ceil(threshold_z) + 2)
        excess = SpatialImage(as_image(np.maximum(absolute_z - threshold_z, 0)), z_map.grid)
        picture = slices.picture(z_map, slices.strongest(excess, _SLICES), threshold_z, full_z)
        clusters = clusters_of(z_map, threshold_z)
        views.append(MapView(name, is_f, picture, slices.edges, full_z, clusters))
    return views


def roi_view(run: ReportedRun) -> RoiView | None:
    """Return a view of the ROIs that the run used or made, if there are any."""
    if run.space is None or not (rois := run.recording.rois()):
        return None
    slices = Slices(run.space.reference)
    union = SpatialImage(as_image(np.any([roi.data > 0 for roi in rois], axis=0)), run.space.grid)
    picture = slices.picture(union, slices.strongest(union, _SLICES), low=0, high=1)
    return RoiView(picture, slices.edges)


def carpet(run: ReportedRun) -> str | None:
    """Return the carpet plot as a PNG in base 64, or None if there are too few volumes.

    Each row is a voxel's time series, detrended and standardised. The rows run from the brain's
    rim to its depth, and a volume that is missing leaves a white column.
    """
    if not run.recording.has_pixels or (space := run.space) is None:
        return None
    stored = {volume["index"]: volume for volume in run.volumes if run.recording.has_volume(volume)}
    columns = np.linspace(0, run.length - 1, min(run.length, _CARPET_COLUMNS)).round().astype(int)
    present = np.array([index in stored for index in columns])
    volumes = [stored[index] for index in columns[present]]
    usable = np.array([volume["usable"] for volume in volumes], bool)
    if usable.sum() < 4 or not len(space.mask_indices):
        return None

    mask = unmask(1, space.mask_indices, space.grid)
    sample = np.random.default_rng(0).permutation(space.mask_indices)[:_CARPET_VOXELS]
    depths = ndimage.distance_transform_cdt(np.pad(mask, 1))[1:-1, 1:-1, 1:-1].ravel("F")
    by_depth = sample[np.argsort(depths[sample], kind="stable")]

    series = run.recording.time_series(volumes, space.grid.world(by_depth))
    trends = np.vander(columns[present], 2)
    series -= trends @ np.linalg.lstsq(trends[usable], series[usable])[0]
    series /= np.maximum(series[usable].std(axis=0), 1e-9)

    greys = np.full((len(columns), len(sample)), 255.0)
    greys[present] = 127.5 * (1 + np.clip(series / CARPET_SD, -1, 1))
    return png(greys.T)
