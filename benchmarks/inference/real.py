"""A real run as noise: its own task is modelled, and another design is tested."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.inference import made_up
from rtfmri.core.results import Alert
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.offline.permutation.collecting import TimeSeriesCollector
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.setup import Scan
from rtfmri.offline.sources import find_sources
from rtfmri.processing.device.selection import open_devices


@cache
def realigned(run: Path, events: Path) -> tuple[Scan, float]:
    """Return a run and its TR. Its design has derivatives, to take up more of the task."""
    source = find_sources([run], [], None, {}, _ignore)[0]
    study = source.study(
        {"glm": {"events": events, "derivative": True}, "preprocess": {"smooth_fwhm_mm": 0}}
    )
    config, collector = study.run_config(), TimeSeriesCollector()
    source.feed(collector, config, open_devices(ComputeSettings(device="cpu", threads=1)), _ignore)
    scan = collector.scan(source.run.series, source.length(config), study.settings.inference)
    return scan, collector.tr_s


def _ignore(alert: Alert) -> None:
    """Head motion and the like are part of real noise."""


def with_false_design(
    run: Path, events: Path, name: str, method: str, random: np.random.Generator
) -> Scan:
    """The design starts at a random moment, so that each call asks another question."""
    scan, tr_s = realigned(run, events)
    early_s = random.uniform(0, 60)
    false = [replace(e, onset_s=e.onset_s - early_s) for e in made_up.events_of(name, random)]
    tested = made_up.design_of(false, len(scan.values), method, tr_s)
    columns = 1 + DETECTORS[method].allows_delay
    return replace(scan, design=np.hstack([tested[:, :columns], scan.design]))
