"""Activity of a known shape, set into noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from benchmarks.inference import made_up
from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats, Mask, unmask
from rtfmri.offline.permutation.setup import Scan
from rtfmri.offline.permutation.voxels import Voxels

FWHM_MM, FALSE_SHARE = 6.0, 0.01
Shape = Callable[[Floats, np.random.Generator], Mask]
"""Takes (3, v) millimetres from its centre."""


@dataclass(frozen=True, eq=False)
class Scene:
    scan: Scan
    """Its design has only the nuisance that is known of the noise, if any."""
    truth: Mask
    tr_s: float = made_up.TR_S

    def scan_for(self, method: str) -> Scan:
        task = _task(len(self.scan.values), method, self.tr_s)
        return replace(self.scan, design=np.hstack([task, self.scan.design]))

    def scores(self, cpu: Backend, method: str, fwhm_mm: float = FWHM_MM) -> Array3D:
        return made_up.scores(cpu, self.scan_for(method), method, fwhm_mm)

    def beside(self) -> Mask:
        """Tell which silent voxels share a face with an active one."""
        voxels = self.scan.voxels
        grown = ndimage.binary_dilation(unmask(self.truth, voxels.mask_indices, voxels.grid))
        return grown.ravel("F")[voxels.mask_indices] & ~self.truth


def simulated(voxels: Voxels, random: np.random.Generator, volumes: int = 100) -> Scan:
    return Scan(made_up.noise(voxels, volumes, random), np.zeros((volumes, 0)), voxels)


def white(voxels: Voxels, random: np.random.Generator, volumes: int = 100) -> Scan:
    values = random.standard_normal((volumes, len(voxels.mask_indices)), np.float32)
    return Scan(values, np.zeros((volumes, 0)), voxels)


def with_burst(scene: Scene, size: float, random: np.random.Generator) -> Scene:
    """A tenth of the volumes get `size` times a usual voxel's noise."""
    values = scene.scan.values
    spoiled = made_up.add_burst(values, random, 0.1, size * float(np.median(values.std(axis=0))))
    return replace(scene, scan=replace(scene.scan, values=spoiled))


def activate(
    noise: Scan, truth: Mask | Floats, size: float, tr_s: float = made_up.TR_S, late_s: float = 0
) -> Scene:
    """The response's standard deviation is `size` times that of each voxel's own quick noise."""
    response = _task(len(noise.values), "glm", tr_s, late_s)[:, :1]
    spread = np.diff(noise.values, axis=0).std(axis=0) / np.sqrt(2)
    added = size * spread * truth * (response - response.mean()) / response.std()
    return Scene(replace(noise, values=noise.values + added.astype(np.float32)), truth > 0, tr_s)


def scattered(voxels: Voxels, shape: Shape, share: float, random: np.random.Generator) -> Mask:
    """Return copies of a shape at random places, until they fill a `share` of the voxels."""
    places, truth = voxels.grid.world(voxels.mask_indices), np.zeros(len(voxels.mask_indices), bool)
    while truth.mean() < share:
        truth |= shape(places - places[:, [random.integers(len(truth))]], random)
    return truth


def ball(radius_mm: float) -> Shape:
    return lambda offsets, _: np.linalg.norm(offsets, axis=0) <= radius_mm


def sheet(offsets: Floats, random: np.random.Generator) -> Mask:
    """A piece of cortex: 4 mm thick and 24 mm across, in any direction."""
    normal = random.standard_normal(3)
    return (np.abs(normal @ offsets) <= 2 * np.linalg.norm(normal)) & ball(12)(offsets, random)


def found_share(scores: Array3D, truth: Mask) -> float:
    """Return one point of the ROC curve: the true positive rate at `FALSE_SHARE` false ones."""
    return float(np.mean(scores[truth] > np.quantile(scores[~truth], 1 - FALSE_SHARE)))


def _task(volumes: int, method: str, tr_s: float, late_s: float = 0) -> Floats:
    events = made_up.events_of("B3", np.random.default_rng(0))
    late = [replace(event, onset_s=event.onset_s + late_s) for event in events]
    return made_up.design_of(late, volumes, method, tr_s)
