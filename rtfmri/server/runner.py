"""What the server and a replay share: a pipeline and a recorder for each run."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.errors import UserError, describe
from rtfmri.core.image import Array3D, Series, SpatialImage, Volume, unmask
from rtfmri.core.messages import Message, alert, identity
from rtfmri.core.timing import SYSTEM_CLOCK, Clock, TrClock
from rtfmri.inputs.study.atlas import awaited_text
from rtfmri.inputs.study.study import Plan, with_placement
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles, claim_folder, run_name
from rtfmri.outputs.recording.reading import RecordedRun
from rtfmri.outputs.recording.recorder import Recorder
from rtfmri.outputs.recording.results import Results
from rtfmri.outputs.recording.settings import pack_given, write_settings
from rtfmri.outputs.recording.writing import lack_of_room, writable_folder, write_atomically
from rtfmri.outputs.report.page import report_html
from rtfmri.processing.analysis import MapKey
from rtfmri.processing.device.failover import GPU_ALERTS, Failover
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.device.self_test import warm_up
from rtfmri.processing.feedback.localizer import localize
from rtfmri.processing.pipeline import Pipeline, standard_analyses
from rtfmri.processing.plugins.host import Plugins
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace
from rtfmri.server.aligner.host import Aligner
from rtfmri.server.session import Legacy, Schedule, Trained

_SETTLED_VOLUMES = 4
"""Until then a bad first volume may yet be replaced as the reference."""


def output_folder(plan: Plan) -> Path:
    """Return the folder for recordings, made and tried before any scan depends on it."""
    folder = plan.study.output.folder
    if folder is None:
        raise UserError("Say where to record: give --out, or output.folder in the study file.")
    return writable_folder(folder)


class Runner:
    """See `rtfmri.inputs.scanner.assembly.RunSink`. Results can be stale only if it is `live`."""

    def __init__(
        self,
        plan: Plan,
        devices: Devices,
        out: Path,
        dispatcher: Dispatcher,
        plugins: Plugins | None = None,
        live: bool = False,
        aligner: Aligner | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._plugins = plugins or Plugins()
        self.aligner = aligner or Aligner(Plan(), out)
        self.schedule = Schedule(plan, self.aligner.placement)
        self.send = dispatcher.send
        self._devices = devices
        self._out = out
        self._dispatcher = dispatcher
        self._live = live
        self._clock = clock
        self._run: Failover | None = None
        self._beat: TrClock | None = None
        self._rehearsed: object = None
        self.files: RunFiles | None = None
        """Those of the run in progress, or else of the last."""
        self._past: tuple[int, Results] | None = None
        """The last index and the images of a run that ended before a restart."""
        self._number = 0
        self._sent_before: Counter[object] = Counter()
        """What the pipeline of this run had sent when the server was killed."""

    @property
    def running(self) -> str | None:
        """The name of the run in progress."""
        return self._dispatcher.run

    @property
    def space(self) -> AnalysisSpace | None:
        if self._past is not None:
            return self._past[1].space
        return self._run.pipeline.space if self._run else None

    def roi_images(self) -> Iterable[SpatialImage]:
        """Return those to be shown. A mask for denoising would hide the others."""
        if self._run is None or self._past:
            return ()
        pipeline = self._run.pipeline
        masks = pipeline.plan.study.denoise.masks
        return [roi for name, roi in pipeline.roi_images().items() if name not in masks]

    def latest_map(self, contrast: str, window: bool) -> tuple[int, SpatialImage] | None:
        """Return the index and z-map of the newest volume. Any thread may call this."""
        if (past := self._past) is not None:
            z_map = past[1].image(layout.z_map_ending(contrast, window))
            return None if z_map is None else (past[0], z_map)
        try:
            return self._run.latest_map(MapKey(contrast, window)) if self._run else None
        except DeviceError as error:
            raise UserError("The GPU has failed. Ask again when the CPU has taken over.") from error

    def get_ready(self) -> None:
        """Between runs, do for the next one what need not wait for its first volume."""
        schedule = self.schedule
        self.aligner.show(schedule.plan.target)
        if (state := (schedule.begun, schedule.plan, schedule.placement)) != self._rehearsed:
            self._rehearsed, plan = state, schedule.upcoming()
            pack_given(plan)
            with suppress(DeviceError):  # The run will meet it too, and move to the CPU.
                warm_up(plan, self._devices.backend)

    @property
    def reference(self) -> SpatialImage | None:
        return self.space.reference if self.space else None

    def attend_to_anatomy(self) -> None:
        """Between volumes, have the run's reference aligned, and say what has come of that."""
        analysed = self._run.pipeline.counts.analysed if self._run else 0
        if self.running is None or analysed > _SETTLED_VOLUMES:
            self.aligner.show(self.reference)
        for message in self.aligner.take_news():
            self.send(message)

    def begin(self, series: Series) -> int | None:
        plan, analysis = self._prepare(series, partial(self._recorded, series))
        pipeline = analysis.pipeline
        label, length = plan.study.output.label, plan.study.scanner.volumes
        self._number += 1
        self._dispatcher.run = run_name(label, self._number)
        with self._dispatcher.saving("this run"):
            announce = partial(self._note_run, series)
            files, self._number = claim_folder(self._out, label, self._number, announce)
            self._open(files, plan, pipeline.series, None)
        for message in pipeline.start():
            self._emit(message)
        if plan.atlas:
            lack = awaited_text(self.schedule.plan.study, plan.atlas, plan.role == "localizer")
            self.send(alert("warning" if plan.role is None else "info", "alignment_awaited", lack))
        if text := lack_of_room(self._out, series.grid.shape, length):
            self.send(alert("warning", "disk_low", text))
        return length

    def resume(self, run: RecordedRun) -> int | None:
        """Begin a run again, and analyse what it holds. Only what was never sent is sent."""
        plan, analysis = self._prepare(run.series, partial(self._recorded, run.series))
        pipeline = analysis.pipeline
        for message in run.messages():
            self._sent_before[identity(message)] += 1
            if message["type"] == "volume" and self._beat:
                age_s = time.time() - message["time"] + message["latency_ms"] / 1000
                self._beat.due_s(message["index"], self._clock.now() - age_s)
        run.files.folder.mkdir(exist_ok=True)
        self._open(run.files, plan, pipeline.series, run)
        for message in pipeline.start():
            self._emit(message)
        for volume in run.volumes():
            if volume.index == run.count - 1:  # The only one that may have been cut short.
                self._step(volume, self._clock.now())
            elif volume.index not in run.late:
                self._sent_before.subtract(map(identity, analysis.step(volume, self._tell_of_gpu)))
        return plan.study.scanner.volumes

    def repeat(self, run: RecordedRun) -> None:
        """Analyse a finished run again, for what the schedule keeps of it. Nothing is sent."""
        _, analysis = self._prepare(run.series, run.volumes)
        for volume in run.volumes():
            if volume.index not in run.late:
                analysis.step(volume, self._tell_of_gpu)
        analysis.pipeline.end("complete")
        trained = self.schedule.take_trained()
        self.schedule.end(Legacy(trained.model if trained else None))

    def look_back(self, run: RecordedRun) -> None:
        """Until the next run begins, show a finished one's maps."""
        with suppress(UserError):
            if (results := Results(run.files)).space is not None:
                self.files, self._past = run.files, (run.count - 1, results)

    def analyse(self, volume: Volume, noticed: float) -> None:
        """Record and analyse a volume that was noticed at a time of the runner's clock."""
        self.amend(volume)
        self._step(volume, noticed)

    def amend(self, volume: Volume) -> None:
        if recorder := self._dispatcher.recorder:
            with self._dispatcher.saving("volumes"):
                recorder.add_volume(volume)

    def recall(self, index: int) -> Array3D | None:
        recorder = self._dispatcher.recorder
        return recorder.recall(index) if recorder else None

    def end(self, reason: str) -> None:
        """Finish the run. Its files are complete by the time that ``run_end`` goes out."""
        assert self._run is not None
        dispatcher, maps = self._dispatcher, self._run.final_maps(self.send)
        pipeline = self._run.pipeline
        *messages, last = pipeline.end(reason)
        trained = self.schedule.take_trained()
        legacy, news = self._legacy(pipeline, maps, trained, reason)
        self.schedule.end(legacy)
        for message in (*messages, *news):
            self._emit(message)
        recorder, space = dispatcher.recorder, pipeline.space
        if recorder is not None and trained is not None:
            with dispatcher.saving("the model"):
                recorder.add_model(trained.model, trained.report)
        if recorder is not None and space is not None:
            mask = SpatialImage(unmask(1, space.mask_indices, space.grid), space.grid)
            with dispatcher.saving("the maps"):
                recorder.add_results(space.reference, mask, maps)
                recorder.add_rois(legacy.rois or pipeline.roi_images())
                if aligned := self.aligner.files(space.reference):
                    recorder.add_mni_points(aligned[layout.MNI_POINTS])
        if recorder is not None:
            self._report(recorder.files, last)
        dispatcher.send_faults()
        stamped = dispatcher.record(last)
        if recorder is not None:
            with dispatcher.saving("the end of the run"):
                recorder.close()
        dispatcher.recorder = dispatcher.run = None
        dispatcher.publish(stamped)
        self._plugins.prepare()

    def _report(self, files: RunFiles, last: Message) -> None:
        try:
            with self._dispatcher.saving("the report"):
                write_atomically(files[layout.REPORT], report_html(files, last).encode())
        except Exception as error:
            text = f"The run's report could not be made: {describe(error)}"
            self._emit(alert("warning", "report_failed", text))

    def _legacy(
        self,
        pipeline: Pipeline,
        maps: dict[MapKey, SpatialImage],
        trained: Trained | None,
        reason: str,
    ) -> tuple[Legacy, list[Message]]:
        """Return what the run leaves to later ones, and what is to be said of that."""
        if self.schedule.role == "localizer":
            end_s = pipeline.counts.next_index * (pipeline.series.tr_s or 0)
            plan = pipeline.plan
            if plan.atlas and maps and reason != "stopped":
                plan = self._with_searches(plan)
            rois, news = localize(plan, maps, end_s)
            if rois is None or pipeline.space is None:
                return Legacy(), news
            return Legacy(reference=pipeline.space.reference, rois=rois), news
        if self.schedule.role == "calibration" and trained is None:
            text = "This run gave no model, so the next run is a calibration run too."
            return Legacy(), [alert("warning", "calibration_repeats", text)]
        return Legacy(trained.model if trained else None), []

    def _with_searches(self, plan: Plan) -> Plan:
        """Wait until it is known where a localizer is to look, and record that for a replay."""
        self.aligner.wait(self.reference)
        self.attend_to_anatomy()
        placed = with_placement(plan, self.aligner.placement(self.reference))
        plan = replace(plan, searches=placed.searches, atlas=placed.atlas)
        if self.files is not None:
            with self._dispatcher.saving("the settings"):
                write_settings(self.files, plan, self._devices.backend.name)
        return plan

    def _prepare(
        self, series: Series, past: Callable[[], Iterable[Volume]]
    ) -> tuple[Plan, Failover]:
        plan, added = self.schedule.begin()

        def make(backend: Backend) -> Pipeline:
            analyses = standard_analyses(plan, self._plugins.analyses(plan))
            return Pipeline(plan, backend, series, [*analyses, *added])

        self._run, self.files, self._past = Failover(self._devices, make, past), None, None
        tr_s = self._run.pipeline.series.tr_s
        self._beat = TrClock(tr_s) if self._live and tr_s else None
        self._sent_before.clear()
        return plan, self._run

    def _recorded(self, series: Series) -> Iterator[Volume]:
        recorder = self._dispatcher.recorder
        for index in range(recorder.count if recorder else 0):
            if (image := self.recall(index)) is not None:
                yield Volume(series, index, image)

    def _tell_of_gpu(self, message: Message) -> None:
        """Of the messages from analysing stored volumes again, only these are news."""
        if message.get("code") in GPU_ALERTS:
            self.send(message)

    def _note_run(self, series: Series, name: str) -> None:
        if journal := self._dispatcher.journal:
            journal.add_run(self.schedule.begun, name, series)

    def _open(self, files: RunFiles, plan: Plan, series: Series, past: RecordedRun | None) -> None:
        self._dispatcher.run, self.files = files.name, files
        self._dispatcher.recorder = Recorder(files, series, past)
        with self._dispatcher.saving("the settings"):
            write_settings(files, plan, self._devices.backend.name)

    def _step(self, volume: Volume, noticed: float) -> None:
        assert self._run is not None
        beat = self._beat
        stale_at = beat.due_s(volume.index, noticed) + beat.tr_s if beat else math.inf

        def send(message: Message) -> None:
            now = self._clock.now()
            if message["type"] == "volume":
                message = message | {"latency_ms": round(1000 * (now - noticed), 3)}
            if message["type"] != "alert" and "index" in message:
                message = message | {"stale": now > stale_at}
            self._emit(message)

        self._run.step(volume, send)
        self._dispatcher.send_faults()

    def _emit(self, message: Message) -> None:
        if self._sent_before[key := identity(message)] > 0:
            self._sent_before[key] -= 1
        else:
            self.send(message)
