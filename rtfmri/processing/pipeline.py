"""The synchronous core: volumes in, messages out. It knows no files, sockets, threads or clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain

from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.errors import describe
from rtfmri.core.image import LONGEST_TR_S, Series, SpatialImage, Volume
from rtfmri.core.messages import Message, Send, alert
from rtfmri.inputs.study.events import conditions_of
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.analysis import Analysis, MapKey, RunContext, ZMap
from rtfmri.processing.decoding.analysis import ClassifierAnalysis
from rtfmri.processing.feedback.sham import Yoke
from rtfmri.processing.feedback.stage import FeedbackStage, describe_feedback
from rtfmri.processing.glm.analysis import GlmAnalysis
from rtfmri.processing.preprocess.preprocessor import SPIKED, AnalysisSpace
from rtfmri.processing.preprocess.stage import PreprocessingStage, Processed

_SHORTEST_LIKELY_TR_S = 0.15


def standard_analyses(plan: Plan, plugins: Sequence[Analysis] = ()) -> list[Analysis]:
    """Return the analyses that a plan calls for. Those that give feedback come first."""
    analyses: list[Analysis] = (
        [ClassifierAnalysis(plan.model), *plugins] if plan.model else [*plugins]
    )
    return [*analyses, GlmAnalysis()] if plan.events else analyses


@dataclass
class VolumeCounts:
    """How many volumes a run has had, and what became of them."""

    received: int = 0
    skipped: int = 0
    analysed: int = 0
    unusable: int = 0
    missing: int = 0

    @property
    def next_index(self) -> int:
        return self.received + self.missing


class Pipeline:
    """Analyses one run. Call `start`, then `step` for each volume in order, then `end`."""

    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        series: Series,
        analyses: Sequence[Analysis] | None = None,
    ) -> None:
        self.plan = plan
        self._backend = backend
        self.series = _with_checked_timing(series, plan.study.scanner.tr_s)
        self._analyses = list(standard_analyses(plan) if analyses is None else analyses)
        self._feedback = FeedbackStage(plan, self.series.tr_s)
        self._yoke = Yoke(plan.donors[0], self.series.tr_s) if plan.donors else None
        self._running: list[Analysis | FeedbackStage] = [self._feedback] * plan.has_feedback
        self._stages = PreprocessingStage(plan, backend)
        self._failed = False
        self.counts = VolumeCounts()

    @property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask, once a volume has been analysed."""
        return self._stages.space

    @property
    def maps(self) -> dict[MapKey, ZMap]:
        """The latest z-maps."""
        return {key: z for analysis in self._analyses for key, z in analysis.maps.items()}

    def roi_images(self) -> dict[str, SpatialImage]:
        """Return the ROIs' weights as they are used, once a volume has been analysed."""
        return self._feedback.roi_images()

    def start(self) -> list[Message]:
        """Announce the run."""
        plan, series, scanner = self.plan, self.series, self.plan.study.scanner
        announcement = {
            "type": "run_start",
            "shape": list(series.grid.shape),
            "affine": series.grid.affine.tolist(),
            "voxel_mm": series.grid.voxel_mm.tolist(),
            "tr": series.tr_s,
            "slice_times": series.slice_times_s and list(series.slice_times_s),
            "series_number": series.number,
            "conditions": list(conditions_of(plan.events)),
            "events": [asdict(event) for event in plan.events],
            "contrasts": list(plan.contrasts),
            "classes": list(plan.model.classes) if plan.model else [],
            "role": plan.role,
            "skip": scanner.skip,
            "volumes": scanner.volumes,
            **describe_feedback(plan),
        }
        return [announcement, *(alert("warning", "header", text) for text in series.warnings)]

    def step(self, volume: Volume, send: Send | None = None) -> list[Message]:
        """Analyse one volume and return its messages.

        `send` gets each message as soon as it exists, so that none waits for a later analysis.
        After a `DeviceError`, the pipeline is of no further use.
        """
        if volume.index <= (last := self.counts.next_index - 1):
            raise ValueError(f"Volume {volume.index} came after volume {last}.")
        messages = []
        true = self._step(replace(volume, series=self.series))
        for message in chain.from_iterable(map(self._yoke, true)) if self._yoke else true:
            messages.append(message)
            if send is not None:
                send(message)
        return messages

    def end(self, reason: str) -> list[Message]:
        """Finish the run. The last message is ``run_end``."""
        messages = [m for a in list(self._running) for m in self._guarded(a, a.end, None)]
        messages = list(chain.from_iterable(map(self._yoke, messages))) if self._yoke else messages
        if self.counts.received == self.counts.skipped:
            text = f"Nothing was analysed: all {self.counts.skipped} volumes were skipped."
            messages.append(alert("warning", "nothing_analysed", text))
        elif self.counts.unusable > self.counts.analysed:
            text = "Most volumes were unusable. The alerts about them say why."
            messages.append(alert("error", "run_unusable", text))
        return [*messages, {"type": "run_end", "reason": reason, **asdict(self.counts)}]

    def _step(self, volume: Volume) -> Iterator[Message]:
        if volume.index > self.counts.next_index:
            first, last = self.counts.next_index, volume.index - 1
            self.counts.missing += last - first + 1
            which = f"Volume {first} is" if first == last else f"Volumes {first} to {last} are"
            text = f"{which} missing. The design stays aligned in time."
            yield alert("warning", "volumes_missing", text, first)
        self.counts.received += 1
        if volume.index < self.plan.study.scanner.skip:
            self.counts.skipped += 1
        elif not self._failed:
            try:
                yield from self._analyse(volume)
            except DeviceError:
                raise
            except Exception as error:
                self._failed = True
                text = f"The rest of this run is recorded but not analysed. {describe(error)}"
                yield alert("error", "preprocessing_failed", text, volume.index)

    def _analyse(self, volume: Volume) -> Iterator[Message]:
        processed = self._stages.process(volume)
        yield from self._report(volume.index, processed)
        while self._stages.alerts:
            yield self._stages.alerts.pop(0)
        index, feedback = volume.index, self._feedback
        frame = processed.frame if processed.problem is None else None
        context = self._begin() if processed.begins else None
        if context is not None:
            yield from self._guarded(feedback, partial(feedback.start, context), index)
        step = partial(feedback.step, index, frame, processed.quality)
        yield from self._guarded(feedback, step, index)
        for analysis in self._analyses:
            if context is not None:
                yield from self._guarded(analysis, partial(analysis.start, context), index)
            if frame is not None:
                for result in self._guarded(analysis, partial(analysis.step, frame), index):
                    yield result
                    yield from self._guarded(feedback, partial(feedback.follow, result), index)
        yield from self._guarded(feedback, feedback.finish, index)

    def _begin(self) -> RunContext:
        """Switch everything on, now that the reference and mask are known."""
        plan, space = self._stages.plan, self._stages.space
        assert space is not None
        if plan.model is not self.plan.model:
            self._analyses = [
                each for each in self._analyses if not isinstance(each, ClassifierAnalysis)
            ]
        self._running = [*[self._feedback] * plan.has_feedback, *self._analyses]
        return RunContext(plan, self._backend, space, self.series.tr_s)

    def _report(self, index: int, processed: Processed) -> Iterator[Message]:
        (matrix, motion), quality, problem = processed.pose, processed.quality, processed.problem
        self.counts.analysed += problem is None
        self.counts.unusable += problem is not None
        yield {
            "type": "volume",
            "index": index,
            "matrix": matrix.tolist(),
            "motion": motion.tolist(),
            "fd": quality.fd_mm,
            "dvars": quality.dvars,
            "global_signal": quality.global_signal,
            "tsnr": quality.tsnr,
            "usable": problem is None,
            "spiked": problem == SPIKED,
        }
        if problem is not None:
            text = f"Volume {index} is left out of the analysis: {problem}."
            yield alert("warning", "volume_unusable", text, index)
        elif quality.fd_mm > self.plan.study.preprocess.fd_alert_mm:
            text = f"The head moved {quality.fd_mm:.2f} mm at volume {index}."
            yield alert("warning", "head_motion", text, index)

    def _guarded(
        self,
        analysis: Analysis | FeedbackStage,
        call: Callable[[], Iterable[Message]],
        index: int | None,
    ) -> Iterator[Message]:
        """Make the call if the analysis is on, and switch it off if the call raises."""
        try:
            yield from call() if analysis in self._running else ()
        except DeviceError:
            raise
        except Exception as error:
            self._running.remove(analysis)
            text = f"The {analysis.name} is switched off for this run. {describe(error)}"
            yield alert("error", "analysis_failed", text, index)


def _with_checked_timing(series: Series, given_tr_s: float | None) -> Series:
    """Apply the study's TR, and drop slice times that cannot be right."""
    tr_s = given_tr_s or series.tr_s
    times_s, warnings = series.slice_times_s, list(series.warnings)
    if tr_s and series.tr_s and abs(tr_s - series.tr_s) > 0.005:
        warnings.append(f"The files give a TR of {series.tr_s:g} s; {tr_s:g} s is used, as set.")
    if not given_tr_s and tr_s and tr_s < _SHORTEST_LIKELY_TR_S:
        warnings.append(
            f"A TR of {tr_s:g} s may be that of one shot of a 3D scan. If so, give --tr."
        )
    if times_s and not all(0 <= time_s <= (tr_s or LONGEST_TR_S) for time_s in times_s):
        warnings.append("The slice times do not fit within one TR, and are not used.")
        times_s = None
    return replace(series, tr_s=tr_s, slice_times_s=times_s, warnings=tuple(warnings))
