"""What each detector's authors claim for it, on made-up runs."""

import argparse
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.inference import made_up, scenes
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.compute.interface import Backend
from rtfmri.inputs.study.schema.general import InferenceSettings

ANGLES = (0, 15, 30, 45, 60, 90, 135)


def z_of_lines(cpu: Backend, method: str, degrees: float, seed: int) -> float:
    """Return the mean z along thin lines of activity, in one slice of white noise."""
    voxels, random = made_up.whole((64, 64, 1), 2.0), np.random.default_rng([4, seed])
    x, y = voxels.grid.world(voxels.mask_indices)[:2] - 64
    across_mm = (y * np.cos(np.radians(degrees)) - x * np.sin(np.radians(degrees)) + 12) % 24 - 12
    noise = scenes.white(voxels, random)
    z = scenes.activate(noise, np.exp(-(across_mm**2) / 8), 0.3).scores(cpu, method, 12)
    return float(z[(np.abs(across_mm) < 1) & (np.hypot(x, y) < 52)].mean())


def spill(cpu: Backend, method: str, seed: int, size: float = 0.6, t1: bool = False) -> float:
    """Return the mean z just outside active regions, as a share of that inside."""
    random = np.random.default_rng([5, seed])
    noise = scenes.simulated(made_up.ellipsoid((22, 24, 16), 3000), random)
    truth = scenes.scattered(noise.voxels, scenes.ball(9), 0.08, random)
    if t1:  # Activity lies in one tissue, of which there is more elsewhere.
        tissue = truth | scenes.scattered(noise.voxels, scenes.ball(9), 0.2, random)
        noise = replace(noise, anatomy=random.normal(2.0 * tissue, 0.3).astype(np.float32))
    scene = scenes.activate(noise, truth, size)
    z = scene.scores(cpu, method, 8)
    return float(z[scene.beside()].mean() / z[truth].mean())


def found_in_burst(cpu: Backend, method: str, seed: int, burst: float = 6) -> float:
    """Return the true positive rate at 1 % false positives."""
    random = np.random.default_rng([6, seed])
    noise = scenes.simulated(made_up.ellipsoid((22, 24, 16), 3000), random)
    scene = scenes.activate(
        noise, scenes.scattered(noise.voxels, scenes.ball(10), 0.08, random), 0.3
    )
    return scenes.found_share(
        scenes.with_burst(scene, burst, random).scores(cpu, method), scene.truth
    )


def network_share(cpu: Backend, method: str, seed: int, leader: float = 0.45) -> float:
    """Return the share of scattered nodes that survives correction, but for the `leader`."""
    random = np.random.default_rng([7, seed])
    noise = scenes.simulated(made_up.ellipsoid((22, 24, 16), 3000), random, 80)
    nodes = scenes.scattered(noise.voxels, scenes.ball(5.5), 0.03, random)
    first = scenes.scattered(noise.voxels, scenes.ball(5.5), 1e-9, random)
    scene = scenes.activate(noise, np.where(first, leader, 0.45 * nodes), 1.15)
    settings = InferenceSettings.model_validate(
        {"method": method, "permutations": 59, "seed": seed}
    )
    p = made_up.tested(cpu, scene.scan_for(method), settings, scenes.FWHM_MM).p["voxel"]
    return float(np.mean(p[nodes & ~first] <= 0.05))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    seeds, cpu = range(parser.parse_args().runs), CpuBackend()
    threadpool_limits(1)
    trials = [
        *((z_of_lines, ("glm", "cca"), {"degrees": angle}) for angle in ANGLES),
        *((spill, ("glm", "bilateral"), {"size": size}) for size in (0.6, 0.25)),
        (spill, ("bilateral",), {"size": 0.25, "t1": True}),
        *((found_in_burst, ("glm", "robust"), {"burst": size}) for size in (6, 0)),
        *((network_share, ("cca", "nonlocal-cca"), {"leader": size}) for size in (0.45, 1.5)),
    ]
    for trial, methods, options in trials:
        means = {m: np.mean([trial(cpu, m, seed=s, **options) for s in seeds]) for m in methods}
        results = ", ".join(f"{method} {mean:.2f}" for method, mean in means.items())
        print(f"{trial.__name__} {options}: {results}", flush=True)


if __name__ == "__main__":
    main()
