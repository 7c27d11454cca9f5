"""Taking one run from its volumes to its findings."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from rtfmri.core.errors import UserError
from rtfmri.core.results import Alert, Notify
from rtfmri.offline.analyze.checks import check_anatomy, warnings
from rtfmri.offline.analyze.findings import AnalysisResults, ContrastResult
from rtfmri.offline.analyze.jobs import Job
from rtfmri.offline.analyze.locating import locate
from rtfmri.offline.permutation.collecting import TimeSeriesCollector
from rtfmri.offline.permutation.corrected import permutation_test
from rtfmri.offline.permutation.executors import Executor, GpuExecutor, ThreadExecutor, permute
from rtfmri.offline.permutation.null_distribution import NullDistribution, ObservedScores
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.setup import noise_of, set_up_problem, tissue_contrast
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.glm.analysis import not_estimable

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], object]]]
"""Takes a label and a number of steps, and gives a function that counts steps done."""
_MOST_ALIKE = 3


@dataclass
class Analyser:
    """Realigns a run, models its noise and tests each contrast. Call it with a `Job`.

    The permutations go to the `cluster` if there is one, else to the GPU, else to the CPU's cores.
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
        check_anatomy(source)
        courses = TimeSeriesCollector()
        with self.progress("Realigning", source.length(job.config)) as advance:
            source.feed(courses, job.config, self.devices, self._tell, advance)
        try:
            return self._findings(job, courses)
        except UserError as error:
            raise UserError(f"{source.name} cannot be analysed. {error}") from error

    def _findings(self, job: Job, courses: TimeSeriesCollector) -> AnalysisResults:
        settings, fwhm_mm = job.study.inference, job.study.preprocess.smooth_fwhm_mm
        scan = courses.scan(job.source.run.series, job.source.length(job.config), settings)
        reference, timed = courses.context.space.reference, courses.slice_timed
        location = locate(job, reference)
        if job.is_guided and location.t1 is not None:
            scan = replace(scan, anatomy=tissue_contrast(location.t1, scan.voxels))
        noise = noise_of(scan, settings, fwhm_mm, self.devices.cpu)
        for code, text in warnings(job, noise, courses.tr_s):
            self._warn(job, code, text)
        found = {}
        for name, weights in job.config.contrasts.items():
            if (problem := set_up_problem(scan, noise, weights, settings.method, fwhm_mm)) is None:
                self._warn(job, "contrast_not_estimable", not_estimable([name]))
                continue

            def work(
                problem: Problem, targets: ObservedScores, count: int, name: str = name
            ) -> NullDistribution:
                with self.progress(name, count) as advance:
                    return permute(problem, targets, count, self._executors, self._tell, advance)

            test = permutation_test(problem, noise.values, settings, self.devices.cpu, work)
            found[name] = ContrastResult(
                test, scan.voxels, noise.smoothness_mm, settings.alpha, location.mni
            )
        if not found:
            raise UserError("No contrast can be estimated.")
        return AnalysisResults(
            job, reference, courses.tr_s, timed, scan.voxels, noise, found, self._alerts, location
        )

    def _warn(self, job: Job, code: str, text: str) -> None:
        self._tell(Alert("warning", code, job.source.prefixed(text)))

    def _tell(self, alert: Alert) -> None:
        """Keep an alert for the report, and show it unless enough of its kind have been shown."""
        self._alerts.append(alert)
        count = sum(each.code == alert.code for each in self._alerts)
        if count == _MOST_ALIKE:
            alert = replace(alert, text=f"{alert.text} Any more like this are only in the report.")
        if count <= _MOST_ALIKE:
            self.notify(alert)
