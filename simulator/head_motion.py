"""Putting head motion into any run, real or simulated, with the damage that realignment leaves.

`move_head` takes the volumes and a path, such as `restless`, `jerks`, `shift` or `leaning`. A path
gives the head's pose at any moment, in units that add up to framewise displacement: three
translations in millimetres, and three rotations as arcs in millimetres at a radius of 50 mm.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, special

from rtfmri.core.image import Floats, Grid, Volume, as_image, transform
from rtfmri.core.timeline import Event
from rtfmri.processing.preprocess.transforms import ARCS_MM, rigid_matrix

HeadPath = Callable[[float], Floats]
"""Returns the head's (6,) pose at a time in seconds from the start of the run."""

NOD = np.array([0.04, 0.16, 0.3, 0.4, 0.05, 0.05])
"""The commonest movement, scaled to a framewise displacement of 1 mm."""
_EASE = np.array([0.5, 0.8, 1.2, 1.5, 0.6, 0.6])
"""How freely a padded head moves in each direction."""
_MOVE_S = 0.15
"""The time constant of a quick movement, which is over within a second."""
_STEP_S, _LONGEST_S = 0.1, 1800.0
_T1_S = 1.4
_COIL_GAIN_AT_100_MM = 0.4
_SPLINE_ORDER = 2


def move_head(volumes: Iterable[Volume], path: HeadPath) -> Iterator[Volume]:
    """Yield the volumes of a run as if the head had also followed `path`.

    Each slice sees the head where it is at that slice's time. Tissue that has crossed into another
    slice was last excited at the wrong time (spin history), and the coil's shading stays with the
    scanner. Changes of distortion are not modelled. The run needs a TR, and slices along its
    third axis. Without slice times, they are taken to be interleaved.
    """
    for volume in volumes:
        series = volume.series
        grid, tr_s = series.grid, series.tr_s
        assert tr_s is not None
        count = grid.shape[2]
        order = np.argsort([*range(0, count, 2), *range(1, count, 2)])
        offsets_s = np.array(series.slice_times_s or order * tr_s / count)
        times_s = volume.index * tr_s + offsets_s
        now = np.array([path(time_s) for time_s in times_s])
        before = np.array([path(max(time_s - tr_s, 0)) for time_s in times_s])
        if max(np.abs(now).max(), np.abs(before).max()) < 1e-3:
            yield volume
            continue
        voxels = np.indices(grid.shape, float)
        sources, earlier = _sources(grid, voxels, now), _sources(grid, voxels, before)
        data = ndimage.map_coordinates(volume.data, sources, order=_SPLINE_ORDER, mode="nearest")
        data *= _coil(grid, voxels) / _coil(grid, sources)
        data *= _spin_history(earlier[2] - sources[2], offsets_s, tr_s)
        yield replace(volume, data=as_image(np.maximum(data, 0)))


def shift(at_s: float, pose: ArrayLike, until_s: float = np.inf) -> HeadPath:
    """Return the path of one quick movement to a `pose`, which is kept `until_s`."""
    target = np.asarray(pose, float)

    def path(time_s: float) -> Floats:
        there, back = special.expit((time_s - np.array([at_s, until_s])) / _MOVE_S)
        return target * (there - back)

    return path


def jerks(seed: int, times_s: Iterable[float], size_mm: float) -> HeadPath:
    """Return the path of coughs or starts: the head leaves, and within 3 s is most of the way back.

    `size_mm` is the framewise displacement of the way out.
    """
    random = np.random.default_rng(seed)
    paths = []
    for time_s in times_s:
        pose = _EASE * random.normal(size=6)
        pose *= size_mm / np.abs(pose).sum()
        paths.append(shift(time_s, 0.8 * pose, time_s + random.uniform(0.7, 3)))
        paths.append(shift(time_s, 0.2 * pose))
    return together(*paths)


def restless(
    seed: int, fd_mm: float, tr_s: float, from_s: float = 0.0, until_s: float = np.inf
) -> HeadPath:
    """Return the path of a head that never settles, with a mean framewise displacement `fd_mm`.

    Its movements come in bouts, so some volumes are far worse than the mean and some nearly still.
    """
    random = np.random.default_rng(seed)
    times_s = np.arange(0, _LONGEST_S, _STEP_S)

    def wander(sigma_s: float, columns: int) -> Floats:
        noise = random.normal(size=(len(times_s), columns))
        smooth = ndimage.gaussian_filter1d(noise, sigma_s / _STEP_S, axis=0)
        return smooth / smooth.std()

    poses = _EASE * (wander(0.6, 6) * np.exp(0.6 * wander(4, 1)) + wander(8, 6))
    each_tr = poses[:: round(tr_s / _STEP_S)]
    poses *= fd_mm / np.abs(np.diff(each_tr, axis=0)).sum(axis=1).mean()
    during = shift(from_s, np.ones(6), until_s)
    return lambda time_s: poses[round(time_s / _STEP_S) % len(poses)] * during(time_s)


def leaning(events: Sequence[Event], poses: Mapping[str, ArrayLike], seed: int = 0) -> HeadPath:
    """Return the path of a head that takes a pose for each condition, never twice quite alike."""
    random = np.random.default_rng(seed)
    paths = []
    for event in events:
        if event.condition in poses:
            pose = np.asarray(poses[event.condition]) * random.uniform(0.7, 1.3, 6)
            paths.append(shift(event.onset_s + 0.5, pose, event.onset_s + event.duration_s + 0.5))
    return together(*paths)


def together(*paths: HeadPath) -> HeadPath:
    """Return the sum of some paths."""
    return lambda time_s: sum((path(time_s) for path in paths), np.zeros(6))


def _sources(grid: Grid, voxels: Floats, poses: Floats) -> Floats:
    """Return where in the still head each of the (3, x, y, z) voxels lies, given (z, 6) poses."""
    about_centre = np.eye(4)
    about_centre[:3, 3] = transform(grid.affine, (np.array(grid.shape)[:, None] - 1) / 2)[:, 0]
    to_centred = np.linalg.solve(about_centre, grid.affine)
    sources = np.empty_like(voxels)
    for number, pose in enumerate(poses):
        back = np.linalg.solve(rigid_matrix(pose / ARCS_MM) @ to_centred, to_centred)
        in_slice = voxels[..., number]
        sources[..., number] = transform(back, in_slice.reshape(3, -1)).reshape(in_slice.shape)
    return sources


def _coil(grid: Grid, voxels: Floats) -> Floats:
    """Return the sensitivity of an array coil, which is highest near its elements."""
    squares_mm2 = sum(
        ((along - (size - 1) / 2) * voxel_mm) ** 2
        for along, size, voxel_mm in zip(voxels, grid.shape, grid.voxel_mm, strict=True)
    )
    return np.asarray(1 + _COIL_GAIN_AT_100_MM * squares_mm2 / 100**2)


def _spin_history(risen: Floats, offsets_s: Floats, tr_s: float) -> Floats:
    """Return the signal, relative to the steady state, of tissue that has `risen` so many slices.

    A share of it was last excited with the slice below or above, and so has had more or less
    than a TR to recover.
    """
    padded_s = np.pad(offsets_s, 1, mode="edge")
    waited_s = tr_s + offsets_s - np.where(risen > 0, padded_s[:-2], padded_s[2:])
    recovered = np.expm1(-waited_s / _T1_S) / np.expm1(-tr_s / _T1_S)
    return 1 + np.minimum(np.abs(risen), 1) * (recovered - 1)
