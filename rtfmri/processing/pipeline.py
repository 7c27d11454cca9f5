"""The pipeline: volumes in, results out. It knows no files, sockets, threads or clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.censoring import Censoring, CensorRule
from rtfmri.core.errors import describe
from rtfmri.core.image import Series, SpatialImage, Volume
from rtfmri.core.results import (
    Alert,
    EndReason,
    Publishable,
    ResultsReady,
    RunEnd,
    RunStart,
    Send,
    VolumeCounts,
    VolumeQuality,
    VolumeResult,
    VolumeState,
)
from rtfmri.core.timeline import Timeline, VolumeEntry
from rtfmri.inputs.scanner.repetition_time import with_checked_timing
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.processing.analysis import Analysis, MapKey, RunContext, ZMap
from rtfmri.processing.decoding.analysis import ClassifierAnalysis
from rtfmri.processing.feedback.sham import Yoke
from rtfmri.processing.feedback.stage import FeedbackStage
from rtfmri.processing.glm.analysis import GlmAnalysis
from rtfmri.processing.image_alerts import ImageAlerts
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace, PreprocessedVolume
from rtfmri.processing.preprocess.stage import PreprocessingStage
from rtfmri.processing.task_motion import TaskMotionCheck

_FEWEST_TO_JUDGE = 10
"""A run of fewer volumes is a test scan, and is not said to be mostly censored."""
_MOSTLY_CENSORED = "Most volumes are censored, {censored}: {causes}. Still data: {still}."


def standard_analyses(config: RunConfig, plugins: Sequence[Analysis] = ()) -> list[Analysis]:
    """Return the analyses that a run calls for. Those that give feedback come first."""
    analyses: list[Analysis] = []
    if config.model is not None:
        analyses.append(ClassifierAnalysis(config.model))
    analyses.extend(plugins)
    if config.events:
        analyses.append(GlmAnalysis())
    return analyses


class Pipeline:
    """Analyses one run, volume by volume: preprocessing, feedback, the classifier and the GLM.

    Call `start`, then `step` for each volume in order, then `end`. The server and a replay both
    do just that, which is why their numbers are equal.

    Parameters
    ----------
    config : RunConfig
        How to analyse the run.
    backend : Backend
        Where to compute.
    series : Series
        The run's grid and timing, as its headers give them.
    analyses : sequence of Analysis, optional
        By default, the `standard_analyses`.

    Attributes
    ----------
    series : Series
        With the timing that is really used.
    timeline : Timeline
        The run's events, and its volumes so far.
    counts : VolumeCounts
        What has become of the volumes so far.
    """

    def __init__(
        self,
        config: RunConfig,
        backend: Backend,
        series: Series,
        analyses: Sequence[Analysis] | None = None,
    ) -> None:
        self.series = with_checked_timing(series, config.tr_s)
        self.config = config = config.at_tr(self.series.tr_s)
        self.timeline = Timeline(
            self.series.tr_s, config.events, skip=config.skip, length=config.volumes
        )
        self.counts = VolumeCounts()
        rule = CensorRule.of_study(
            config.preprocess.fd_alert_mm, config.denoise.censor_fd_mm, config.denoise.censor_after
        )
        self._censoring = Censoring(rule, self.series.tr_s, config.skip)
        self._task_motion = TaskMotionCheck(self.timeline, config.baseline)
        self._backend = backend
        self._image_alerts = ImageAlerts(config, series)
        self._preprocessing = PreprocessingStage(config, backend)
        self._preprocessing_failed = False
        self._feedback = FeedbackStage(config, self.timeline)
        self._yoke = Yoke(config.donor, self.series.tr_s) if config.donor else None
        self._analyses = list(standard_analyses(config) if analyses is None else analyses)
        self._start_warnings: set[str] = set()
        self._switched_on: list[Analysis | FeedbackStage] = []
        self._switch_on([])  # Feedback answers even for volumes that come before the reference.

    @property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask, once a volume has been analysed."""
        return self._preprocessing.space

    @property
    def seeks_head(self) -> bool:
        """Whether the head of the given reference or model has yet to be found."""
        return self._preprocessing.seeks_head

    @property
    def doubts_reference(self) -> bool:
        """Whether the run's own reference has yet to be borne out by a later volume."""
        return self._preprocessing.doubts_reference

    @property
    def maps(self) -> dict[MapKey, ZMap]:
        """The latest z-maps."""
        return {key: z for analysis in self._analyses for key, z in analysis.maps.items()}

    def roi_images(self) -> dict[str, SpatialImage]:
        """Return the ROIs' weights as they are used, once a volume has been analysed."""
        return self._feedback.roi_images()

    def start(self) -> list[Publishable]:
        """Announce the run: a `RunStart`, then warnings about its headers, events and images."""
        config = self.config
        announcement = RunStart(
            series=self.series,
            role=config.role,
            skip=config.skip,
            volumes=config.volumes,
            events=config.events,
            baseline_conditions=config.baseline,
            contrasts=list(config.contrasts),
            classes=config.model.classes if config.model else (),
            rois=list(config.roi_settings) if config.has_feedback else [],
            signals=[signal.describe(name) for name, signal in config.signals.items()],
        )
        about_headers = [Alert("warning", "header", text) for text in self.series.warnings]
        return [announcement, *about_headers, *config.protocol.alerts, *self._image_alerts.at_start]

    def step(
        self,
        volume: Volume,
        send: Send | None = None,
        on_ready: Callable[[ResultsReady], None] | None = None,
    ) -> VolumeResult:
        """Analyse one volume.

        Parameters
        ----------
        volume : Volume
            Indices must rise, and may leave gaps. Its array may be used again once this returns.
        send : callable, optional
            Gets each result as soon as it exists, so that none waits for a later analysis.
        on_ready : callable, optional
            Is told when the volume's feedback and classification have all been sent.

        Raises
        ------
        DeviceError
            If the GPU fails. The pipeline is then of no further use.
        """
        last = self.counts.next_index - 1
        if volume.index <= last:
            raise ValueError(f"Volume {volume.index} came after volume {last}.")
        parts = []
        for outcome in self._step(replace(volume, series=self.series)):
            if isinstance(outcome, ResultsReady):
                if on_ready is not None:
                    on_ready(outcome)
                continue
            for result in self._as_shown(outcome):
                parts.append(result)
                if send is not None:
                    send(result)
        self._preprocessing.release()
        return VolumeResult(volume.index, parts)

    def end(self, reason: EndReason) -> list[Publishable]:
        """Finish the run, and return its last results. The very last is a `RunEnd`."""
        results: list[Publishable] = [*self._preprocessing.end()]
        for analysis in list(self._switched_on):
            for result in self._guarded(analysis, analysis.end, None):
                results.extend(self._as_shown(result))
        results.extend(self._task_motion.end())
        self._censoring.extend_to(self.counts.next_index)
        if self.counts.received == self.counts.skipped:
            text = f"Nothing was analysed: all {self.counts.skipped} volumes were skipped."
            results.append(Alert("warning", "nothing_analysed", text))
        elif self.counts.unusable > self.counts.analysed:
            if not self._preprocessing.has_explained_losses:
                text = "Most volumes were unusable. The alerts about them say why."
                results.append(Alert("error", "run_unusable", text))
        elif self._is_mostly_censored():
            text = _MOSTLY_CENSORED.format(**self._censoring.figures())
            results.append(Alert("warning", "run_censored", text))
        return [*results, RunEnd(reason, replace(self.counts), self._censoring)]

    def _is_mostly_censored(self) -> bool:
        if self._preprocessing_failed or self._censoring.due < _FEWEST_TO_JUDGE:
            return False
        return self._censoring.grade == "bad"

    def _as_shown(self, result: Publishable) -> Iterable[Publishable]:
        """Return a result as it is or, under sham, what is sent in its place."""
        return [result] if self._yoke is None else self._yoke.replace(result)

    def _step(self, volume: Volume) -> Iterator[Publishable | ResultsReady]:
        if volume.index > self.counts.next_index:
            first, last = self.counts.next_index, volume.index - 1
            self.counts.missing += last - first + 1
            which = f"Volume {first} is" if first == last else f"Volumes {first} to {last} are"
            text = f"{which} missing. The design stays aligned in time."
            yield Alert("warning", "volumes_missing", text, first)
        self.counts.received += 1
        if volume.index < self.config.skip:
            self.counts.skipped += 1
        elif not self._preprocessing_failed:
            try:
                yield from self._analyse(volume)
            except DeviceError:
                raise
            except Exception as error:
                self._preprocessing_failed = True
                cause = describe(error)
                text = f"The rest of this run is recorded but not analysed. {cause}"
                yield Alert("error", "preprocessing_failed", text, volume.index, cause=cause)

    def _analyse(self, volume: Volume) -> Iterator[Publishable | ResultsReady]:
        """Yield a volume's results, the most urgent first."""
        index, feedback = volume.index, self._feedback
        outcome = self._preprocessing.process(volume)
        self._note(outcome.quality)
        yield outcome.quality
        yield from outcome.alerts

        context = self._begin_analyses() if outcome.starts_analyses else None
        if context is not None and self._preprocessing.rois_fit:
            if self._yoke is not None:
                self._yoke.start()
            yield from self._start(feedback, context, index)
        step = partial(feedback.step, outcome.quality, outcome.usable_volume)
        yield from self._guarded(feedback, step, index)

        ready = None
        for analysis in self._analyses:
            if not isinstance(analysis, ClassifierAnalysis) and ready != self._readiness(index):
                ready = self._readiness(index)
                yield ready
            if context is not None:
                yield from self._start(analysis, context, index)
            if outcome.usable_volume is not None:
                yield from self._run_analysis(analysis, outcome.usable_volume)
        yield from self._guarded(feedback, feedback.finish, index)
        if ready != self._readiness(index):
            yield self._readiness(index)
        if context is not None:
            yield from self._image_alerts.with_reference(context.space.reference)
            self._task_motion.start(context.space.fd)

        quality, usable = outcome.quality, outcome.usable_volume is not None
        self._censoring.add(index, quality.fd_mm, usable)
        if usable:
            yield from self._task_motion.step(index, quality.motion, quality.fd_mm)

    def _note(self, quality: VolumeQuality) -> None:
        self.timeline.add_volume(VolumeEntry(quality.index, quality.motion, quality.global_signal))
        if quality.state is VolumeState.USABLE:
            self.counts.analysed += 1
        else:
            self.counts.unusable += 1

    def _start(
        self, analysis: Analysis | FeedbackStage, context: RunContext, index: int
    ) -> Iterator[Publishable]:
        """Start an analysis. If it starts again, it does not repeat its warnings."""
        for result in self._guarded(analysis, partial(analysis.start, context), index):
            if isinstance(result, Alert) and result.level == "warning":
                if result.text in self._start_warnings:
                    continue
                self._start_warnings.add(result.text)
            yield result

    def _run_analysis(
        self, analysis: Analysis, volume: PreprocessedVolume
    ) -> Iterator[Publishable]:
        """Yield an analysis's results, each followed by the feedback that is made from it."""
        for result in self._guarded(analysis, partial(analysis.step, volume), volume.index):
            yield result
            follow = partial(self._feedback.follow, result)
            yield from self._guarded(self._feedback, follow, volume.index)

    def _readiness(self, index: int) -> ResultsReady:
        if self._feedback not in self._switched_on:
            return ResultsReady(index, frozenset())
        return ResultsReady(index, self._feedback.pending_signals)

    def _begin_analyses(self) -> RunContext:
        """Switch everything on, now that the reference and mask are known."""
        config, space = self._preprocessing.config, self._preprocessing.space
        assert space is not None
        analyses = self._analyses
        if config.model is not self.config.model:  # It does not fit this run, so far.
            analyses = [each for each in analyses if not isinstance(each, ClassifierAnalysis)]
        self._switch_on(analyses)
        return RunContext(config, self._backend, space, self.timeline)

    def _switch_on(self, analyses: Sequence[Analysis]) -> None:
        self._switched_on = [self._feedback] if self.config.has_feedback else []
        self._switched_on.extend(analyses)

    def _guarded(
        self,
        analysis: Analysis | FeedbackStage,
        call: Callable[[], Iterable[Publishable]],
        index: int | None,
    ) -> Iterator[Publishable]:
        """Make the call if the analysis is on, and switch it off if the call raises."""
        if analysis not in self._switched_on:
            return
        try:
            yield from call()
        except DeviceError:
            raise
        except Exception as error:
            self._switched_on.remove(analysis)
            cause = describe(error)
            text = f"The {analysis.name} is switched off for this run. {cause}"
            yield Alert("error", "analysis_failed", text, index, cause=cause)
