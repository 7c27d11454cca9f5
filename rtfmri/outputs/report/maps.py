"""The report's z-maps with their clusters, its ROIs and its carpet plot."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtfmri.core.image import SpatialImage, as_image, unmask
from rtfmri.outputs.recording import layout
from rtfmri.outputs.report.pictures import Slices, png
from rtfmri.outputs.report.stored import Stored

FEWEST_VOXELS = 5
MOST_CLUSTERS = 10
CARPET_SD = 2.0
_SLICES = 7
_CARPET_VOXELS, _CARPET_COLUMNS = 240, 600


@dataclass(frozen=True)
class ClusterRow:
    peak_z: float
    peak_mm: list[float]
    voxels: int
    millilitres: float


@dataclass(frozen=True)
class MapView:
    name: str
    is_f: bool
    picture: str
    edges: tuple[str, str]
    full_z: float
    clusters: list[ClusterRow]


def clusters_of(z_map: SpatialImage, threshold_z: float) -> list[ClusterRow]:
    """Return the clusters of either sign, joined face to face, with the strongest peak first."""
    grid, voxel_ml, found = z_map.grid, z_map.grid.voxel_ml, []
    for sign in (1, -1):
        labels = ndimage.label(sign * z_map.data > max(threshold_z, 0))[0].ravel("F")
        mask_indices, scores = np.flatnonzero(labels), z_map.data.ravel("F")
        mask_indices = mask_indices[np.argsort(-sign * scores[mask_indices], kind="stable")]
        _, firsts, sizes = np.unique(labels[mask_indices], return_index=True, return_counts=True)
        found += [
            ClusterRow(
                float(scores[at]), grid.world(at[None])[:, 0].tolist(), size, size * voxel_ml
            )
            for at, size in zip(mask_indices[firsts], sizes.tolist(), strict=True)
            if size >= FEWEST_VOXELS
        ]
    return sorted(found, key=lambda cluster: -abs(cluster.peak_z))


def map_views(run: Stored) -> list[MapView]:
    if run.space is None or not run.start["contrasts"]:
        return []
    threshold_z, views = max(run.study["glm"]["threshold_z"], 0), []
    slices = Slices(run.space.reference)
    for name in run.start["contrasts"]:
        if (z_map := run.results.image(layout.z_map_ending(name, False))) is not None:
            if is_f := name in run.results.f_contrasts:
                z_map = SpatialImage(np.maximum(z_map.data, 0), z_map.grid)
            full_z = max(np.ceil(float(np.abs(z_map.data).max())), np.ceil(threshold_z) + 2)
            active = SpatialImage(
                as_image(np.maximum(np.abs(z_map.data) - threshold_z, 0)), z_map.grid
            )
            picture = slices.picture(z_map, slices.strongest(active, _SLICES), threshold_z, full_z)
            views.append(
                MapView(name, is_f, picture, slices.edges, full_z, clusters_of(z_map, threshold_z))
            )
    return views


def roi_view(run: Stored) -> tuple[str, tuple[str, str]] | None:
    """Return a picture of the ROIs, and the sides of the head at its edges."""
    if run.space is None or not (rois := run.results.rois()):
        return None
    slices = Slices(run.space.reference)
    union = SpatialImage(as_image(np.any([roi.data > 0 for roi in rois], axis=0)), run.space.grid)
    return slices.picture(union, slices.strongest(union, _SLICES), 0, 1), slices.edges


def carpet(run: Stored) -> str | None:
    """Return voxels by time, each detrended and scaled, from the brain's rim down to its depth."""
    if run.realigned is None or (space := run.space) is None:
        return None
    by_index = {volume["index"]: volume for volume in run.volumes if run.realigned.has(volume)}
    columns = np.linspace(0, run.length - 1, min(run.length, _CARPET_COLUMNS)).round().astype(int)
    present = np.array([index in by_index for index in columns])
    volumes = [by_index[index] for index in columns[present]]
    sound = np.array([volume["usable"] for volume in volumes], bool)
    if sound.sum() < 4 or not len(space.mask_indices):
        return None
    grid, mask = space.grid, unmask(1, space.mask_indices, space.grid)
    mask_indices = np.random.default_rng(0).permutation(space.mask_indices)[:_CARPET_VOXELS]
    depths = ndimage.distance_transform_cdt(np.pad(mask, 1))[1:-1, 1:-1, 1:-1].ravel("F")
    values = run.realigned.at(
        volumes, grid.world(mask_indices[np.argsort(depths[mask_indices], kind="stable")])
    )
    trends = np.vander(columns[present], 2)
    values -= trends @ np.linalg.lstsq(trends[sound], values[sound])[0]
    values /= np.maximum(values[sound].std(axis=0), 1e-9)
    greys = np.full((len(columns), len(mask_indices)), 255.0)
    greys[present] = 127.5 * (1 + np.clip(values / CARPET_SD, -1, 1))
    return png(greys.T)
