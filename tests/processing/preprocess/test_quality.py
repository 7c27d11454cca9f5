import numpy as np
import pytest
from scipy import signal

from rtfmri.processing.preprocess.quality import TemporalSnr


def test_temporal_snr_is_that_of_the_detrended_run_so_far():
    rng, meter = np.random.default_rng(0), TemporalSnr()
    courses = rng.uniform(500, 900, 51) + 0.5 * np.arange(60)[:, None] + rng.normal(0, 10, (60, 51))
    for index, values in enumerate(courses):
        meter.add(index, np.append(values, 0))  # A voxel without noise does not count.
        if index < 4:
            assert meter.value is None
            continue
        so_far = courses[: index + 1]
        deviations = signal.detrend(so_far, axis=0).std(axis=0, ddof=2)
        assert meter.value == pytest.approx(np.median(so_far.mean(axis=0) / deviations), rel=1e-5)
