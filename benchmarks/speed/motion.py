"""Motion estimate plus cubic reslice, beside niimath and python-rtspm."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.known_motion import Mover, Pair
from benchmarks.peers import Niimath, Rtspm
from benchmarks.speed.timings import Timings
from rtfmri.compute.interface import Backend, Shape
from rtfmri.core.image import Grid, SpatialImage
from rtfmri.processing.preprocess.motion import MotionEstimator
from simulator.subject import VirtualSubject

CASES = {"large moves": (1.0, False), "the same, shaded": (1.0, True), "small moves": (0.05, False)}
"""The share of 2 mm and 2 degrees by which the head moves, and whether there is shading."""


def virtual_head(shape: Shape) -> SpatialImage:
    """Return a volume with four slices to spare, to be cropped after moving."""
    volume = VirtualSubject(shape=(shape[0], shape[1], shape[2] + 4)).scan(lambda time_s: {})
    return SpatialImage(volume.data, volume.series.grid)


def report(
    heads: Sequence[SpatialImage],
    backend: Backend,
    threads: int,
    moves: int,
    rounds: int,
    folder: Path,
) -> None:
    print(f"\n{'Motion estimate plus reslice':30}{'ms per volume':>24}{'ratio to':>19}", end="")
    print(f"{'mean (worst) error, mm':>42}")
    print(f"{'':30}  rtfmri niimath   rtspm   niimath    rtspm", end="")
    print(f"{'rtfmri':>16}{'niimath':>16}{'rtspm':>10}")
    for head in heads:
        mover = Mover(_plumb(head), seed=0)
        for case, (share, shading) in CASES.items():
            pairs = [mover.pair(mover.small_move(share), shading=shading) for _ in range(moves)]
            timings, errors = _compare(pairs, backend, Niimath(folder, threads), rounds)
            ours, niimath, rtspm = map(timings.median, ("rtfmri", "niimath", "rtspm"))
            label = f"{'x'.join(map(str, pairs[0].moved.shape))}, {case}"
            print(f"{label:30}{ours:8.1f}{niimath:8.1f}{rtspm:8.0f}", end="")
            print(f"{ours / niimath:10.3f}{ours / rtspm:9.3f}", end="")
            print(*(f"{np.mean(e):8.3f} ({max(e):.3f})" for e in errors[:2]), sep="", end="")
            print(f"{np.mean(errors[2]):10.3f}", flush=True)


def _plumb(head: SpatialImage) -> SpatialImage:
    """niimath reports motion as if a slab were not tilted, so give it one that is not."""
    affine = np.diag([*head.grid.voxel_mm * [-1, 1, 1], 1])
    return SpatialImage(head.data, Grid(head.grid.shape, affine))


def _compare(
    pairs: list[Pair], backend: Backend, niimath: Niimath, rounds: int
) -> tuple[Timings, list[list[float]]]:
    reference, timings = pairs[0].reference, Timings()
    grid, images = reference.grid, [pair.moved for pair in pairs]
    estimator, rtspm = MotionEstimator(backend, reference, grid), Rtspm(reference)
    corner, rtspm_errors = backend.upload(np.zeros(1, np.intp)), []
    for timings.turn in range(rounds):
        timings.ms["niimath"][timings.turn], theirs = niimath.per_added_volume(reference, images)
        ours = [np.eye(4)]
        with timings.of("rtfmri"):
            for image in map(backend.upload, images):
                # As in the server, the search starts from where the head was last.
                ours.append(estimator.estimate(image, ours[-1]).matrix)
                resliced = backend.resample(
                    image, grid.inverse @ ours[-1] @ grid.affine, grid.shape
                )
                backend.download(backend.take(resliced, corner))  # Waits for a GPU to finish.
        timings.ms["rtfmri"][timings.turn] /= len(images)
        pair = pairs[timings.turn % len(pairs)]
        with timings.of("rtspm"):
            matrix = rtspm.realign_and_reslice(pair.moved)
        rtspm_errors.append(pair.error_mm(matrix))
    errors = [list(map(Pair.error_mm, pairs, matrices)) for matrices in (ours[1:], theirs)]
    return timings, [*errors, rtspm_errors]
