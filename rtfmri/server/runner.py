"""Taking a session's runs through the pipeline. The server and a replay both do so through it."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.errors import UserError, describe
from rtfmri.core.image import Array3D, Series, SpatialImage, Volume, unmask
from rtfmri.core.messages import Message
from rtfmri.core.results import (
    Alert,
    EndReason,
    Publishable,
    RunRole,
    SentBefore,
    VolumeQuality,
)
from rtfmri.core.timing import SYSTEM_CLOCK, Clock, TrClock
from rtfmri.inputs.scanner.repetition_time import TR_MISMATCH, TrWatch
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.alignment.messages import awaited_alert
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.recorder import Recorder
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
from rtfmri.server.events_of_run import length_alerts, with_recorded_events
from rtfmri.server.session import RunOutputs, Session, TrainedModel, Trainer
from rtfmri.server.study_files import StudyFiles

_SETTLED_VOLUMES = 4
"""Until then a bad first volume may yet be replaced as the reference."""


def output_folder(settings: StudySettings) -> Path:
    """Return the folder for recordings, made and tried before any scan depends on it."""
    folder = settings.output.folder
    if folder is None:
        raise UserError("Say where to record: give --out, or output.folder in the study file.")
    return writable_folder(folder)


class Runner:
    """Gives each run a pipeline and a recorder, and passes its results to the dispatcher.

    For each run call `begin`, then `analyse` for each volume, then `end`. The server's
    `RunAssembler` does so as files arrive, and a replay does so from stored ones.

    Parameters
    ----------
    study : Study
        The `session` begins with its runs and resources.
    devices : Devices
        Where to compute.
    out : Path
        The folder for recordings.
    dispatcher : Dispatcher
        Where results go.
    plugins : Plugins, optional
        The lab's own analyses.
    live : bool
        Whether the volumes come from a scanner. Only then can results be stale.
    aligner : Aligner, optional
        Aligns the anatomy to each reference. By default nothing is aligned.
    clock : Clock
        By which volumes are noticed.

    Attributes
    ----------
    session : Session
        Which run comes next, and what the runs so far have made.
    files : RunFiles or None
        Those of the run in progress, or else of the last.
    study_files : StudyFiles or None
        If it is set, changes to the study's files are looked for between runs.
    before_calibration : callable or None
        Is called once, between runs, when the next is a calibration run.
    tr_watch : TrWatch
        Checks the TR of each run.
    """

    def __init__(
        self,
        study: Study,
        devices: Devices,
        out: Path,
        dispatcher: Dispatcher,
        plugins: Plugins | None = None,
        live: bool = False,
        aligner: Aligner | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.aligner = aligner or Aligner(None, out)
        self.session = Session(study, self.aligner.placed_rois)
        self.files: RunFiles | None = None
        self.study_files: StudyFiles | None = None
        self.before_calibration: Callable[[], None] | None = None
        self.tr_watch = TrWatch()
        self._devices = devices
        self._out = out
        self._dispatcher = dispatcher
        self._plugins = plugins or Plugins()
        self._live = live
        self._clock = clock
        self._run: Failover | None = None
        self._trainer: Trainer | None = None
        self._tr_clock: TrClock | None = None
        self._warmed_up_for: object = None
        self._device = self._first_device = devices.backend.name
        self._folder_number = 0
        self._earlier_run: Recording | None = None
        """One that ended before a restart, and whose maps are shown until the next begins."""
        self._sent_before = SentBefore()
        """What the pipeline of this run had sent when the server was killed."""

    # What the dashboard and the clients are shown

    @property
    def running(self) -> str | None:
        """The name of the run in progress."""
        return self._dispatcher.run

    @property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask of the run in progress, or else of the last."""
        if self._earlier_run is not None:
            return self._earlier_run.space
        return self._run.pipeline.space if self._run else None

    @property
    def reference(self) -> SpatialImage | None:
        return self.space.reference if self.space else None

    def roi_images(self) -> Iterable[SpatialImage]:
        """Return the ROIs to be shown. A mask for denoising would hide the others."""
        if self._run is None or self._earlier_run is not None:
            return ()
        pipeline = self._run.pipeline
        masks = pipeline.config.denoise.masks
        return [roi for name, roi in pipeline.roi_images().items() if name not in masks]

    def latest_map(self, contrast: str, window: bool) -> tuple[int, SpatialImage] | None:
        """Return the index and z-map of the newest volume. Any thread may call this."""
        if (earlier := self._earlier_run) is not None:
            z_map = earlier.image(layout.z_map_ending(contrast, window))
            return None if z_map is None else (earlier.count - 1, z_map)
        try:
            return self._run.latest_map(MapKey(contrast, window)) if self._run else None
        except DeviceError as error:
            raise UserError("The GPU has failed. Ask again when the CPU has taken over.") from error

    # Between volumes and between runs

    def send(self, result: Publishable) -> None:
        """Record and publish something that does not come from the pipeline."""
        self._dispatcher.send(result)

    def store_session(self) -> None:
        """Store the session, as of the next message, which must be the one to announce its change.

        If a crash comes between the two, the change is forgotten, as no client has heard of it.
        """
        if journal := self._dispatcher.journal:
            state = self.session.state.model_dump(mode="json")
            journal.add_session(state, self._dispatcher.seq + 1)

    def get_ready(self) -> None:
        """Between runs, do for the next one what need not wait for its first volume."""
        self._prepare_calibration()
        session = self.session
        if self.study_files is not None:
            for alert in self.study_files.look_if_due(session, self._clock.now()):
                self.send(alert)
        self.aligner.show(session.resources.motion_reference)
        situation = (session.state.ended, session.resources, session.placed_rois)
        if situation != self._warmed_up_for:
            self._warmed_up_for = situation
            config = session.next_config()
            pack_given(config)
            with suppress(DeviceError):  # The run will meet it too, and move to the CPU.
                warm_up(config, self._devices.backend)

    def attend_to_disk(self) -> None:
        """Between volumes, see that the folders are there, and save what could not be saved."""
        self._dispatcher.attend_to_disk(self._clock.now())

    def attend_to_anatomy(self) -> None:
        """Between volumes, have the run's reference aligned, and say what has come of that."""
        pipeline = self._run.pipeline if self._run else None
        analysed = pipeline.counts.analysed if pipeline and not pipeline.doubts_reference else 0
        if self.running is None or analysed > _SETTLED_VOLUMES:
            self.aligner.show(self.reference)
        for result in self.aligner.take_results():
            self.send(result)

    # A run

    def begin(self, series: Series) -> int | None:
        """Begin the session's next run. Return its number of volumes, if that is known."""
        self._prepare_calibration()
        changes = self.study_files.look_before_run(self.session) if self.study_files else []
        pipeline = self._make_run(series, partial(self._recorded_volumes, series)).pipeline
        config, label = pipeline.config, self.session.study.settings.output.label
        files, self._folder_number = self._dispatcher.storage.claim_folder(
            self._out, label, self._folder_number + 1, partial(self._note_run, series)
        )
        self._start_recording(files, pipeline)
        for result in (*pipeline.start(), *changes):
            self.send(result)
        if config.pending_rois:
            settings = self.session.study.settings_with(self.session.resources)
            self.send(awaited_alert(settings, config))
        if text := lack_of_room(self._out, series.grid.shape, config.volumes):
            self.send(Alert("warning", "disk_low", text))
        return config.volumes

    def analyse(self, volume: Volume, noticed: float, caught_up: bool = False) -> None:
        """Record and analyse a volume that was noticed at a time of the runner's clock.

        The results of one that is being `caught_up` on are stale, whenever it was noticed.
        """
        self.amend(volume)
        self._step(volume, noticed, caught_up)
        if alert := self.tr_watch.add(volume, noticed):
            self.send(alert)

    def amend(self, volume: Volume) -> None:
        """Record a volume without analysing it."""
        if recorder := self._dispatcher.recorder:
            with self._dispatcher.saving("volumes"):
                recorder.add_volume(volume)

    def recall(self, index: int) -> Array3D | None:
        """Return a volume of this run, as it is recorded."""
        recorder = self._dispatcher.recorder
        return recorder.recall(index) if recorder else None

    def end(self, reason: EndReason) -> None:
        """Finish the run. Its files are complete by the time that ``run_end`` goes out."""
        dispatcher = self._dispatcher
        assert self._run is not None
        assert dispatcher.run is not None
        outputs = RunOutputs()
        try:
            maps = self._run.final_maps(self.send)
            self._note_failover()
            pipeline = self._run.pipeline
            *results, run_end = pipeline.end(reason)
            tr_s, volumes = pipeline.series.tr_s, pipeline.counts.next_index
            results[:0] = length_alerts(pipeline.config, tr_s, volumes, reason)
            trained = self._trainer.take() if self._trainer else None
            outputs, announcements = self._outputs_of(pipeline, maps, trained, reason)
        finally:  # Even after a mistake of ours, the session must know which run comes next.
            self.session.end_run(dispatcher.run, outputs)
        for result in (*results, *announcements):
            self._send_once(result)

        recorder = dispatcher.recorder
        if recorder is not None:
            dispatcher.storage.catch_up()
            if trained is not None:
                with dispatcher.saving("the model"):
                    recorder.add_model(trained.model, trained.report)
            with dispatcher.saving("the maps"):
                self._save_images(recorder, pipeline, maps, outputs)
            self._save_report(run_end.to_message())
        dispatcher.send_faults()
        self.store_session()
        last_message = dispatcher.record(run_end)
        if recorder is not None:
            dispatcher.storage.end()
        dispatcher.recorder = dispatcher.run = None
        dispatcher.publish(last_message)
        self._plugins.prepare()

    # After a restart

    def resume(self, recording: Recording, series: Series) -> int | None:
        """Begin an unfinished run again, and analyse what it holds. Nothing is sent twice."""
        run = self._make_run(series, partial(self._recorded_volumes, series), recording)
        for message in recording.messages:
            self._sent_before.add(message)
            if message.get("code") == TR_MISMATCH:
                self.tr_watch.stop()
            if message["type"] == "volume" and self._tr_clock:
                age_s = time.time() - message["time"] + message["latency_ms"] / 1000
                self._tr_clock.due_s(message["index"], self._clock.now() - age_s)
        recording.files.folder.mkdir(exist_ok=True)
        self._start_recording(recording.files, run.pipeline, recording)
        for result in run.pipeline.start():
            self._send_once(result)
        for volume in recording.volumes(series):
            if volume.index == recording.count - 1:  # The only one that may have been cut short.
                self._step(volume, self._clock.now(), caught_up=True)
            elif volume.index not in recording.late:
                again = run.step(volume, self._tell_of_gpu, self._dispatcher.on_ready)
                for result in again.parts:
                    self._sent_before.strike_off(result)
        return run.pipeline.config.volumes

    def collect_examples(self, recording: Recording, series: Series) -> None:
        """Analyse a finished calibration run again, for the trainer's sake. Nothing is sent."""
        run = self._make_run(series, partial(recording.volumes, series), recording)
        for volume in recording.volumes(series):
            if volume.index not in recording.late:
                run.step(volume, self._tell_of_gpu)
        run.pipeline.end(EndReason.COMPLETE)
        trained = self._trainer.take() if self._trainer else None
        self.session.end_run(recording.name, RunOutputs(trained.model if trained else None))

    def look_back(self, recording: Recording) -> None:
        """Until the next run begins, show a finished one's maps."""
        with suppress(UserError):
            if recording.space is not None:
                self.files, self._earlier_run = recording.files, recording

    def _prepare_calibration(self) -> None:
        if self.before_calibration and self.session.next_role is RunRole.CALIBRATION:
            prepare, self.before_calibration = self.before_calibration, None
            prepare()

    def _make_run(
        self, series: Series, stored: Callable[[], Iterable[Volume]], past: Recording | None = None
    ) -> Failover:
        config, self._trainer = self.session.begin_run()
        if past is not None:
            config = with_recorded_events(config, past)

        def make_pipeline(backend: Backend) -> Pipeline:
            analyses = standard_analyses(config, self._plugins.analyses(config))
            if self._trainer is not None:
                analyses.append(self._trainer)
            return Pipeline(config, backend, series, analyses)

        self._run = Failover(self._devices, make_pipeline, stored)
        self._device = self._first_device = self._devices.backend.name
        self.files = self._earlier_run = None
        tr_s = self._run.pipeline.series.tr_s
        self._tr_clock = TrClock(tr_s) if self._live and tr_s else None
        self.tr_watch.begin(series, tr_s)
        self._sent_before = SentBefore()
        return self._run

    def _note_run(self, series: Series, name: str) -> None:
        if journal := self._dispatcher.journal:
            journal.add_run(self.session.state.ended + 1, name, series)

    def _start_recording(
        self, files: RunFiles, pipeline: Pipeline, past: Recording | None = None
    ) -> None:
        self._dispatcher.run, self.files = files.name, files
        self._dispatcher.recorder = self._dispatcher.storage.begin(files, pipeline.series, past)
        self._save_settings(pipeline.config)

    def _step(self, volume: Volume, noticed: float, caught_up: bool) -> None:
        assert self._run is not None
        stale_at = math.inf
        if self._tr_clock is not None:
            stale_at = self._tr_clock.due_s(volume.index, noticed) + self._tr_clock.tr_s

        def send(result: Publishable) -> None:
            now = self._clock.now()
            timing: Message = {}
            if isinstance(result, VolumeQuality):
                timing["latency_ms"] = round(1000 * (now - noticed), 3)
            if not isinstance(result, Alert):
                timing["stale"] = caught_up or now > stale_at
            self._send_once(result, timing)

        self._run.step(volume, send, self._dispatcher.on_ready)
        self._note_failover()
        self._dispatcher.send_faults()

    def _send_once(self, result: Publishable, timing: Message | None = None) -> None:
        """Send a result, unless it went out before a restart."""
        if not self._sent_before.strike_off(result):
            self._dispatcher.send(result, timing)

    def _tell_of_gpu(self, result: Publishable) -> None:
        """Of the results of analysing stored volumes again, send only a failure of the GPU."""
        if isinstance(result, Alert) and result.code in GPU_ALERTS:
            self.send(result)

    def _recorded_volumes(self, series: Series) -> Iterator[Volume]:
        recorder = self._dispatcher.recorder
        for index in range(recorder.count if recorder else 0):
            if (image := self.recall(index)) is not None:
                yield Volume(series, index, image)

    def _outputs_of(
        self,
        pipeline: Pipeline,
        maps: Mapping[MapKey, SpatialImage],
        trained: TrainedModel | None,
        reason: EndReason,
    ) -> tuple[RunOutputs, list[Publishable]]:
        """Return what the run leaves to later ones, and what is to be said of that."""
        config = pipeline.config
        if config.role is RunRole.LOCALIZER:
            if config.pending_rois and maps and reason is not EndReason.STOPPED:
                config = self._await_search_masks(config)
            end_s = pipeline.counts.next_index * (pipeline.series.tr_s or 0)
            rois, announcements = localize(config, maps, end_s)
            if rois is None or pipeline.space is None:
                return RunOutputs(), announcements
            return RunOutputs(reference=pipeline.space.reference, rois=rois), announcements
        if config.role is RunRole.CALIBRATION and trained is None:
            text = "This run gave no model, so the next run is a calibration run too."
            return RunOutputs(), [Alert("warning", "calibration_repeats", text)]
        return RunOutputs(trained.model if trained else None), []

    def _await_search_masks(self, config: RunConfig) -> RunConfig:
        """Wait until it is known where a localizer is to look, and record that for a replay."""
        self.aligner.wait(self.reference)
        self.attend_to_anatomy()
        if (placed := self.aligner.placed_rois(self.reference)) is not None:
            config = config.with_search_masks(placed.rois)
        self._save_settings(config)
        return config

    def _save_settings(self, config: RunConfig) -> None:
        devices = (self._device, self._first_device)
        if recorder := self._dispatcher.recorder:
            with self._dispatcher.saving("the settings"):
                recorder.add_files("the settings", lambda to: write_settings(to, config, *devices))

    def _note_failover(self) -> None:
        """Correct the stored settings if the run has moved to another device."""
        if self._run is not None and self._device != self._devices.backend.name:
            self._device = self._devices.backend.name
            self._save_settings(self._run.pipeline.config)

    def _save_images(
        self,
        recorder: Recorder,
        pipeline: Pipeline,
        maps: Mapping[MapKey, SpatialImage],
        outputs: RunOutputs,
    ) -> None:
        space = pipeline.space
        if space is None:
            return
        mask = SpatialImage(unmask(1, space.mask_indices, space.grid), space.grid)
        rois = outputs.rois or pipeline.roi_images()
        alignment = self.aligner.files(space.reference)
        mni_points = alignment[layout.MNI_POINTS] if alignment else None
        recorder.add_results(space.reference, mask, maps, rois, mni_points)

    def _save_report(self, run_end: Message) -> None:
        def write(files: RunFiles) -> None:
            write_atomically(files[layout.REPORT], report_html(Recording(files), run_end).encode())

        try:
            self._dispatcher.storage.add_report(write)
        except Exception as error:
            text = f"The run's report could not be made: {describe(error)}"
            self._send_once(Alert("warning", "report_failed", text))
