"""Getting ready, so that the first volumes of a scan are as fast as the rest."""

import gc

import numpy as np
from threadpoolctl import threadpool_limits

from rtfmri.compute import select_backend
from rtfmri.compute.interface import Backend
from rtfmri.pipeline import Pipeline
from rtfmri.study.events import Event
from rtfmri.study.plan import make_plan
from rtfmri.study.schema import Study
from rtfmri.volume import Grid, Series, Volume, as_image


def warm_backend(device: str) -> Backend:
    """Return a back end that has been through a small run, and set the process up for latency."""
    backend = select_backend(device)
    # The matrices are tiny: BLAS threads would only spin, and take a core from other work.
    threadpool_limits(1, user_api="blas")

    grid = Grid((24, 24, 16), np.diag([4.0, 4, 4, 1]))
    radius = np.linalg.norm((np.indices(grid.shape).T - [12, 12, 8]) / [8, 10, 6], axis=-1).T
    noise = np.random.default_rng(0).normal(0, 5, (12, *grid.shape))
    series = Series("warm-up", grid, 2.0, tuple(np.linspace(0, 1.9, 16)))
    pipeline = Pipeline(make_plan(Study(), (Event(0, 8, "task"),)), backend, series)
    for index, image in enumerate(1000 / (1 + radius**8) + noise):
        for message in pipeline.step(Volume(series, index, as_image(image))):
            if message["type"] == "alert" and message["level"] == "error":
                raise RuntimeError(f"The start-up check failed. {message['text']}")

    # The collector need never again walk the many objects that importing has made.
    gc.collect()
    gc.freeze()
    return backend
