"""The synchronous core: volumes in, messages out. It knows no files, sockets, threads or clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

from rtfmri.analyses.decoder import Decoder
from rtfmri.analyses.glm import GlmAnalysis
from rtfmri.analyses.interface import Analysis, Context, MapKey, ZMap
from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.errors import UserError, cause
from rtfmri.messages import Message, Send, alert
from rtfmri.preprocess.preprocessor import SPIKED, Frame, Space
from rtfmri.stages import Processed, Stages
from rtfmri.study.events import conditions_of
from rtfmri.study.plan import Plan
from rtfmri.volume import LONGEST_TR_S, Series, Volume

_SHORTEST_LIKELY_TR_S = 0.15


def standard_analyses(plan: Plan) -> list[Analysis]:
    """Return the analyses that a plan calls for. Those that give feedback come first."""
    analyses: list[Analysis] = [Decoder(plan.model)] if plan.model else []
    return [*analyses, GlmAnalysis()] if plan.events else analyses


@dataclass
class Tally:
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
        self._plan = plan
        self._backend = backend
        self.series = _with_checked_timing(series, plan.study.scanner.tr_s)
        self._analyses = list(standard_analyses(plan) if analyses is None else analyses)
        self._running: list[Analysis] = []
        self._stages = Stages(plan, backend)
        self._failed = False
        self.tally = Tally()

    @property
    def space(self) -> Space | None:
        """The reference and mask, once a volume has been analysed."""
        return self._stages.space

    @property
    def maps(self) -> dict[MapKey, ZMap]:
        """The latest z-maps."""
        return {key: z for analysis in self._analyses for key, z in analysis.maps.items()}

    def start(self) -> list[Message]:
        """Announce the run."""
        plan, series, scanner = self._plan, self.series, self._plan.study.scanner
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
            "role": "calibration" if plan.study.calibration.runs else None,
            "skip": scanner.skip,
            "volumes": scanner.volumes,
        }
        return [announcement, *(alert("warning", "header", text) for text in series.warnings)]

    def step(self, volume: Volume, send: Send | None = None) -> list[Message]:
        """Analyse one volume and return its messages.

        `send` gets each message as soon as it exists, so that none waits for a later analysis.
        After a `DeviceError`, the pipeline is of no further use.
        """
        if volume.index <= (last := self.tally.next_index - 1):
            raise ValueError(f"Volume {volume.index} came after volume {last}.")
        messages = []
        for message in self._step(replace(volume, series=self.series)):
            messages.append(message)
            if send is not None:
                send(message)
        return messages

    def end(self, reason: str) -> list[Message]:
        """Finish the run. The last message is ``run_end``."""
        messages = [m for a in list(self._running) for m in self._guarded(a, a.end, None)]
        if self.tally.received == self.tally.skipped:
            text = f"Nothing was analysed: all {self.tally.skipped} volumes were skipped."
            messages.append(alert("warning", "nothing_analysed", text))
        elif self.tally.unusable > self.tally.analysed:
            text = "Most volumes were unusable. The alerts about them say why."
            messages.append(alert("error", "run_unusable", text))
        return [*messages, {"type": "run_end", "reason": reason, **asdict(self.tally)}]

    def _step(self, volume: Volume) -> Iterator[Message]:
        if volume.index > self.tally.next_index:
            first, last = self.tally.next_index, volume.index - 1
            self.tally.missing += last - first + 1
            which = f"Volume {first} is" if first == last else f"Volumes {first} to {last} are"
            text = f"{which} missing. The design stays aligned in time."
            yield alert("warning", "volumes_missing", text, first)
        self.tally.received += 1
        if volume.index < self._plan.study.scanner.skip:
            self.tally.skipped += 1
        elif not self._failed:
            try:
                yield from self._analyse(volume)
            except DeviceError:
                raise
            except Exception as error:
                self._failed = True
                text = f"The rest of this run is recorded but not analysed. {_describe(error)}"
                yield alert("error", "preprocessing_failed", text, volume.index)

    def _analyse(self, volume: Volume) -> Iterator[Message]:
        processed = self._stages.process(volume)
        yield from self._report(volume.index, processed)
        while self._stages.alerts:
            yield self._stages.alerts.pop(0)
        frame, space, plan = processed.frame, self._stages.space, self._stages.plan
        if frame is None or space is None:
            return
        if processed.begins:
            if plan.model is not self._plan.model:
                self._analyses = [each for each in self._analyses if not isinstance(each, Decoder)]
            context = Context(plan, self._backend, space, self.series.tr_s)
            self._running = list(self._analyses)
            for analysis in self._analyses:
                yield from self._guarded(analysis, partial(analysis.start, context), frame)
        if frame.problem is None:
            for analysis in list(self._running):
                yield from self._guarded(analysis, partial(analysis.step, frame), frame)

    def _report(self, index: int, processed: Processed) -> Iterator[Message]:
        (matrix, motion), quality, problem = processed.pose, processed.quality, processed.problem
        self.tally.analysed += problem is None
        self.tally.unusable += problem is not None
        yield {
            "type": "volume",
            "index": index,
            "matrix": matrix.tolist(),
            "motion": motion.tolist(),
            "fd": quality.fd_mm,
            "dvars": quality.dvars,
            "global_signal": quality.global_signal,
            "usable": problem is None,
            "spiked": problem == SPIKED,
        }
        if problem is not None:
            text = f"Volume {index} is left out of the analysis: {problem}."
            yield alert("warning", "volume_unusable", text, index)
        elif quality.fd_mm > self._plan.study.preprocess.fd_alert_mm:
            text = f"The head moved {quality.fd_mm:.2f} mm at volume {index}."
            yield alert("warning", "head_motion", text, index)

    def _guarded(
        self, analysis: Analysis, call: Callable[[], Iterable[Message]], frame: Frame | None
    ) -> Iterator[Message]:
        try:
            yield from call()
        except DeviceError:
            raise
        except Exception as error:
            self._running.remove(analysis)
            text = f"The {analysis.name} is switched off for this run. {_describe(error)}"
            yield alert("error", "analysis_failed", text, frame.index if frame else None)


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, UserError) else cause(error)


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
