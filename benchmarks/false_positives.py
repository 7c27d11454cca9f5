"""False positives at p < 0.001 on AR(1) noise, as a multiple of the nominal rate."""

from itertools import product

import numpy as np
from scipy import stats

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Grid
from rtfmri.core.timeline import Event, Timeline
from rtfmri.inputs.study.schema.general import ComputeSettings, GlmSettings
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.glm.design import Design
from rtfmri.processing.glm.kalman import RefinedKalman
from rtfmri.processing.glm.noise import NeighbourPooling, NoiseScale
from rtfmri.processing.glm.robust import RobustWindow
from rtfmri.processing.preprocess.smoothing import smoothing_taps

TR_S = 2.0
GRID = Grid((56, 56, 48), np.diag([3.0, 3, 3, 1]))
BLOCKS = tuple(Event(onset, 20, "task") for onset in range(20, 480, 40))


def rapid_events(idle_slots: int) -> tuple[Event, ...]:
    """Eleven kinds of event, one every 4 s, in shuffled rounds that also hold some idle slots."""
    rounds = np.tile(range(11 + idle_slots), (11, 1))
    kinds = np.random.default_rng(0).permuted(rounds, axis=1).flat
    return tuple(Event(4.0 * n, 1, f"kind {kind:02d}") for n, kind in enumerate(kinds) if kind < 11)


EVENTS = rapid_events(idle_slots=4)


def false_positive_ratio(
    backend: Backend,
    events: tuple[Event, ...],
    scans: int,
    a: float,
    *,
    fwhm_mm: float = 0.0,
    spread: float = 0.0,
    pooled: bool = True,
    robust: bool = False,
) -> float:
    """Test the first condition in both tails, which doubles the count and steadies the ratio."""
    random = np.random.default_rng([scans, round(100 * a)])
    mask_indices = np.arange(np.prod(GRID.shape))
    design = Design(Timeline(TR_S, events, length=scans), GlmSettings(), np.zeros(1))
    pooling = NeighbourPooling(backend, GRID, mask_indices, fwhm_mm) if pooled else None
    fit = RefinedKalman(backend, [len(mask_indices)], design.columns, pooling=pooling)
    if robust:
        fit = RobustWindow(
            backend, [len(mask_indices)], NoiseScale(backend, GRID, mask_indices, fwhm_mm), scans
        )
    taps, on_device = smoothing_taps(fwhm_mm, GRID), backend.upload(mask_indices)
    memory = random.uniform(a - spread, a + spread, GRID.shape[::-1]).astype(np.float32).T
    noise = random.standard_normal(GRID.shape[::-1], np.float32).T / np.sqrt(1 - memory**2)
    for index in range(scans):
        noise = memory * noise + random.standard_normal(GRID.shape[::-1], np.float32).T
        values = backend.take(backend.convolve(backend.upload(noise), taps), on_device)
        fit.update(index, values, design.rows(index))
    z = backend.download(fit.z_scores(np.eye(1, design.columns))[0])
    return float(np.mean(np.abs(z) > stats.norm.isf(0.001)) / 0.002)


def main() -> None:
    backend = open_devices(ComputeSettings(device="cpu")).cpu
    cases = {
        "Blocks, 5 columns": (BLOCKS, {}),
        "Events, 15 columns": (EVENTS, {}),
        "Blocks, smoothed 6 mm": (BLOCKS, {"fwhm_mm": 6.0}),
        "Blocks, a +-0.2 by voxel": (BLOCKS, {"spread": 0.2}),
        "Events with no idle time": (rapid_events(idle_slots=0), {}),
        "Blocks, paper's estimator": (BLOCKS, {"pooled": False}),
        "Blocks, robust window": (BLOCKS, {"robust": True}),
    }
    print(f"{'':28}{'scans':>6}{'a = 0':>8}{'0.3':>8}{'0.6':>8}")
    for (label, (events, options)), scans in product(cases.items(), (80, 160, 240)):
        ratios = [false_positive_ratio(backend, events, scans, a, **options) for a in (0, 0.3, 0.6)]
        print(f"{label:28}{scans:6}" + "".join(f"{ratio:8.2f}" for ratio in ratios), flush=True)


if __name__ == "__main__":
    main()
