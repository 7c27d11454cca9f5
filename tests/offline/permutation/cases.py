"""Small problems that several test modules share."""

from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.inference import made_up, scenes
from rtfmri.compute.cpu.backend import CpuBackend


@cache
def small_problem(method, single_slice=False, t1=False):
    """Return a problem and its values. Voxels are unequal, and volumes no multiple of 16."""
    random = np.random.default_rng(5)
    voxels = made_up.ellipsoid((14, 9, 1) if single_slice else (11, 5, 4), 100, (4, 3, 5))
    noise = scenes.simulated(voxels, random, 53)
    if t1:
        noise = replace(noise, anatomy=random.standard_normal(100, np.float32))
    ends = np.abs(voxels.grid.world(voxels.mask_indices)[0] - 22) > 13
    scan = scenes.activate(noise, ends, 0.65).scan_for(method)
    return made_up.posed(CpuBackend(), scan, method, 8.0)
