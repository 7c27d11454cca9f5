"""What would make a run's results wrong or misleading."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.offline.analyze.jobs import Job
from rtfmri.offline.permutation.noise import CHECK_P, NoiseModel
from rtfmri.offline.sources import Source
from rtfmri.processing.preprocess.artefacts import finite_or

_MOST_COLOURED = 4 * CHECK_P
_LEAST_BASELINE = 0.02


def check_anatomy(source: Source) -> None:
    for volume in islice(source.run.volumes(), 1):
        values, _ = finite_or(volume.data, 0.0)
        if abs(values.mean()) < np.abs(values).mean() / 3:
            raise UserError(
                f"{source.name} is about as much below zero as above, as if its mean were taken "
                "out. It is realigned and masked by its anatomy, so give it as it was before that."
            )


def warnings(job: Job, noise: NoiseModel, tr_s: float) -> Iterator[tuple[str, str]]:
    """Yield the code and text of each warning."""
    settings = job.study.inference
    times_s = tr_s * np.arange(job.study.scanner.skip, job.source.length(job.config), 0.1)
    idle = np.ones(len(times_s), bool)
    for event in job.config.events:
        idle &= (times_s < event.onset_s) | (times_s >= event.onset_s + event.duration_s)
    names = [
        repr(n) for n, rows in job.config.contrasts.items() if np.abs(rows.sum(1)).max() > 1e-6
    ]
    if names and idle.mean() < _LEAST_BASELINE:
        yield (
            "no_baseline",
            f"The events fill the run, so there is hardly a baseline for {', '.join(names)}. "
            "Test differences between conditions, or leave rest out of the events.",
        )
    if noise.coloured_after > _MOST_COLOURED:
        yield (
            "noise_not_white",
            f"{noise.coloured_after:.0%} of the voxels fail the Ljung-Box test after whitening, "
            f"where {CHECK_P:.0%} would by chance, so the p-values may be too small. Try a higher "
            "--ar-order, or glm.motion_regressors.",
        )
    if (smallest := 1 / (settings.permutations + 1)) > settings.alpha:
        yield (
            "too_few_permutations",
            f"With {settings.permutations} permutation(s) no p is below {smallest:.2g}, "
            f"so nothing can survive at {settings.alpha:g}.",
        )
