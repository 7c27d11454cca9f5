"""Analysing one run: realigning and aligning it, checking its noise, and testing its contrasts."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.results import Alert, Notify
from rtfmri.inputs.study.images import read_t1
from rtfmri.offline.analyze.jobs import Job
from rtfmri.offline.analyze.results import AnalysisResults, ContrastResult, Location
from rtfmri.offline.permutation.collecting import TimeSeriesCollector
from rtfmri.offline.permutation.corrected import permutation_test
from rtfmri.offline.permutation.executors import Executor, GpuExecutor, ThreadExecutor, permute
from rtfmri.offline.permutation.noise import CHECK_P, NoiseModel
from rtfmri.offline.permutation.null_distribution import NullDistribution, ObservedScores
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.setup import noise_of, set_up_problem, tissue_contrast
from rtfmri.offline.sources import Source
from rtfmri.outputs.alignment.files import fingerprint
from rtfmri.outputs.recording import layout
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.glm.analysis import not_estimable
from rtfmri.processing.preprocess.artefacts import finite_or
from rtfmri.processing.preprocess.brain_size import smoothing_alert

if TYPE_CHECKING:
    from rtfmri.processing.registration.head import Head

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], object]]]
"""Takes a label and a number of steps, and gives a function that counts steps done."""
_MOST_ALIKE = 3
"""So many alerts with one code are shown."""
_MOST_COLOURED = 4 * CHECK_P
"""The share of voxels whose noise may fail the test of whiteness without a warning."""
_LEAST_BASELINE = 0.02
"""The share of a run that must be free of events, to test a condition against the baseline."""


@dataclass
class Analyser:
    """Realigns a run, models its noise and tests each contrast. Call it with a `Job`.

    Attributes:
        devices: Where to compute.
        cluster: Takes the permutations. With none they go to the GPU, or else to the CPU's cores.
        notify: Is given alerts as they arise.
        progress: Shows how far each long step has come.
    """

    devices: Devices
    cluster: Executor | None
    notify: Notify
    progress: Progress

    def __post_init__(self) -> None:
        make_backend = self.devices.prepare_permutations(self.notify)
        self._executors: list[Executor] = [self.cluster] if self.cluster else []
        if self.devices.gpu is not None:
            self._executors.append(GpuExecutor(self.devices.gpu, self.devices.cpu))
        self._executors.append(ThreadExecutor(make_backend))
        self._alerts: list[Alert] = []

    def __call__(self, job: Job) -> AnalysisResults:
        source, self._alerts = job.source, []
        if job.late_events:
            advice = "Check that they belong to this run, that onsets are in seconds, and the TR."
            self._warn(job, "events_beyond_run", f"{job.late_events} {advice}")
        _check_not_demeaned(source)
        collector = TimeSeriesCollector()
        with self.progress("Realigning", source.length(job.config)) as advance:
            source.feed(collector, job.config, self.devices, self._alert, advance)
        try:
            return self._test_contrasts(job, collector)
        except UserError as error:
            raise UserError(f"{source.name} cannot be analysed. {error}") from error

    def _test_contrasts(self, job: Job, collector: TimeSeriesCollector) -> AnalysisResults:
        settings, fwhm_mm = job.settings.inference, job.settings.preprocess.smooth_fwhm_mm
        scan = collector.scan(job.source.run.series, job.source.length(job.config), settings)
        reference = collector.context.space.reference
        if wide := smoothing_alert(reference, {"preprocess.smooth_fwhm_mm": fwhm_mm}):
            self._warn(job, wide.code, wide.text)
        location = _locate(job, reference)
        if job.is_guided and location.t1 is not None:
            scan = replace(scan, anatomy=tissue_contrast(location.t1, scan.voxels))
        noise = noise_of(scan, settings, fwhm_mm, self.devices.cpu)
        for code, text in _warnings(job, noise, collector.tr_s):
            self._warn(job, code, text)
        contrasts = {}
        for name, weights in job.config.contrasts.items():
            if (problem := set_up_problem(scan, noise, weights, settings.method, fwhm_mm)) is None:
                self._warn(job, "contrast_not_estimable", not_estimable([name]))
                continue
            work = partial(self._permute, name)
            test = permutation_test(problem, noise.values, settings, self.devices.cpu, work)
            contrasts[name] = ContrastResult(
                test, scan.voxels, noise.smoothness_mm, settings.alpha, location.mni
            )
        if not contrasts:
            raise UserError("No contrast can be estimated.")
        return AnalysisResults(
            job=job,
            reference=reference,
            tr_s=collector.tr_s,
            slice_timed=collector.slice_timed,
            voxels=scan.voxels,
            noise=noise,
            contrasts=contrasts,
            alerts=self._alerts,
            location=location,
        )

    def _permute(
        self, name: str, problem: Problem, observed: ObservedScores, count: int
    ) -> NullDistribution:
        """Score `count` permutations, and show their progress under the contrast's `name`."""
        with self.progress(name, count) as advance:
            return permute(problem, observed, count, self._executors, self._alert, advance)

    def _warn(self, job: Job, code: str, text: str) -> None:
        self._alert(Alert("warning", code, job.source.prefixed(text)))

    def _alert(self, alert: Alert) -> None:
        """Keep an alert for the report, and show it unless enough of its kind have been shown."""
        self._alerts.append(alert)
        count = sum(each.code == alert.code for each in self._alerts)
        if count == _MOST_ALIKE:
            alert = replace(alert, text=f"{alert.text} Any more like this are only in the report.")
        if count <= _MOST_ALIKE:
            self.notify(alert)


def _check_not_demeaned(source: Source) -> None:
    """Refuse a run whose first volume shows no anatomy, because its mean has been removed."""
    for volume in islice(source.run.volumes(), 1):
        values, _ = finite_or(volume.data, 0.0)
        if abs(values.mean()) < np.abs(values).mean() / 3:
            raise UserError(
                f"{source.name} is about as much below zero as above, as if its mean were taken "
                "out. It is realigned and masked by its anatomy, so give it as it was before that."
            )


def _warnings(job: Job, noise: NoiseModel, tr_s: float) -> Iterator[tuple[str, str]]:
    """Yield the code and text of each reason why the results could mislead."""
    settings = job.settings.inference
    times_s = tr_s * np.arange(job.settings.scanner.skip, job.source.length(job.config), 0.1)
    idle = np.ones(len(times_s), bool)
    for event in job.config.events:
        idle &= (times_s < event.onset_s) | (times_s >= event.onset_s + event.duration_s)
    # Weights that do not sum to zero compare conditions with the baseline.
    names = [
        repr(name)
        for name, weights in job.config.contrasts.items()
        if np.abs(weights.sum(axis=1)).max() > 1e-6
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


def _locate(job: Job, reference: SpatialImage) -> Location:
    """Align the study's T1 image. With none, a recording may have been aligned when it was made."""
    if job.settings.anatomy.t1 is not None:
        return _aligned(job.settings.anatomy.t1, job.settings.anatomy.fit == "affine", reference)
    if (recording := job.source.recording) is not None:
        recorded = recording.image(layout.REFERENCE)
        if recorded is not None and fingerprint(recorded) == fingerprint(reference):
            return Location(mni=recording.mni)
    return Location()


def _aligned(t1: Path, affine: bool, reference: SpatialImage) -> Location:
    # Importing these loads kernels that most analyses do not need.
    from rtfmri.outputs.alignment.page import page_html
    from rtfmri.outputs.alignment.saving import Regions, mni_points, summary_of
    from rtfmri.processing.registration.alignment import align

    alignment = align(reference, _studied_head(t1), affine)
    if alignment.failure:
        raise UserError(f"The alignment has failed. {alignment.failure}")
    page = page_html("Alignment", alignment, {}, summary_of(alignment, Regions()), True)
    return Location(alignment.on_epi("brain")[0], mni_points(alignment), page)


@lru_cache(maxsize=1)
def _studied_head(t1: Path) -> "Head":
    """Fit the template to a T1 image, once for all the runs of a command."""
    from rtfmri.processing.registration.head import study_head

    return study_head(read_t1(t1))
