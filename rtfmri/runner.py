"""What the server and a replay share: a pipeline and a recorder for each run, and the numbering
and sending of messages."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rtfmri.analyses.interface import MapKey
from rtfmri.compute.interface import Backend
from rtfmri.errors import UserError, cause
from rtfmri.messages import VERSION, Message, Send, alert, encode
from rtfmri.pipeline import Pipeline, standard_analyses
from rtfmri.recording.layout import claim_folder, run_name
from rtfmri.recording.recorder import Recorder
from rtfmri.recording.settings import write_settings
from rtfmri.schedule import Schedule
from rtfmri.study.plan import Plan
from rtfmri.volume import Placed, Series, Volume, unmask


def output_folder(plan: Plan) -> Path:
    """Return the folder for recordings, made and tried before any scan depends on it."""
    folder = plan.study.output.folder
    if folder is None:
        raise UserError("Say where to record: give --out, or output.folder in the study file.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else cause(error)
        raise UserError(f"Cannot record in the folder {folder}: {reason}.") from error
    return folder


class Runner:
    """See `rtfmri.scanner.assembly.RunSink`. A fault in recording never stops the analysis."""

    def __init__(self, plan: Plan, backend: Backend, out: Path, listeners: Sequence[Send]) -> None:
        self._schedule = Schedule(plan)
        self._backend = backend
        self._out = out
        self._listeners = listeners
        self._pipeline: Pipeline | None = None
        self._recorder: Recorder | None = None
        self._run: str | None = None
        self._number = 0
        self._seq = 0
        self._reported: set[str] = set()
        self._unsent: list[Message] = []

    def latest_map(self, contrast: str, window: bool) -> tuple[int, Placed] | None:
        """Return the index and z-map of the newest volume. Any thread may call this."""
        maps = self._pipeline.maps if self._pipeline else {}
        found = maps.get(MapKey(contrast, window))
        return None if found is None else (found.index, found.image())

    def begin(self, series: Series) -> int | None:
        plan, added = self._schedule.begin()
        self._pipeline = Pipeline(plan, self._backend, series, [*standard_analyses(plan), *added])
        self._reported.clear()
        label = plan.study.output.label
        self._number += 1
        with self._saving("this run"):
            files, self._number = claim_folder(self._out, label, self._number)
            self._recorder = Recorder(files, self._pipeline.series)
            with self._saving("the settings"):
                write_settings(files, plan, self._backend.name)
        self._run = run_name(label, self._number)
        for message in self._pipeline.start():
            self.send(message)
        return plan.study.scanner.volumes

    def analyse(self, volume: Volume, noticed: float) -> None:
        """Record and analyse a volume that was noticed at a time of `time.monotonic`."""
        assert self._pipeline is not None
        self.amend(volume)
        self._pipeline.step(volume, partial(self._send_timed, noticed))
        self._send_faults()

    def amend(self, volume: Volume) -> None:
        if self._recorder is not None:
            with self._saving("volumes"):
                self._recorder.add_volume(volume)

    def end(self, reason: str) -> None:
        """Finish the run. Its files are complete by the time that ``run_end`` goes out."""
        assert self._pipeline is not None
        *messages, last = self._pipeline.end(reason)
        for message in messages:
            self.send(message)
        recorder, space = self._recorder, self._pipeline.space
        calibrating = self._schedule.calibrating
        trained = self._schedule.end()
        if trained is None and calibrating:
            text = "This run gave no model, so the next run is a calibration run too."
            self.send(alert("warning", "calibration_repeats", text))
        if recorder is not None and trained is not None:
            with self._saving("the model"):
                recorder.add_model(trained.model, trained.report)
        if recorder is not None and space is not None:
            mask = Placed(unmask(1, space.flat, space.grid), space.grid)
            maps = {(key[0], key[1]): z.image() for key, z in self._pipeline.maps.items()}
            with self._saving("the maps"):
                recorder.add_results(space.reference, mask, maps)
        self._send_faults()
        stamped = self._record(last)
        if recorder is not None:
            with self._saving("the end of the run"):
                recorder.close()
        self._recorder = self._run = None
        self._publish(stamped)
        self._send_faults()

    def send(self, message: Message) -> None:
        """Complete a message, record it and publish it."""
        self._publish(self._record(message))
        self._send_faults()

    def _send_timed(self, noticed: float, message: Message) -> None:
        if message["type"] == "volume":
            message = message | {"latency_ms": round(1000 * (time.monotonic() - noticed), 3)}
        self.send(message)

    def _record(self, message: Message) -> Message:
        envelope = {"version": VERSION, "run": self._run, "seq": self._seq + 1, "time": time.time()}
        stamped = {"type": message["type"], **envelope, **message}
        line = encode(stamped)  # First, so that a message that cannot be sent uses up no number.
        self._seq += 1
        if self._recorder is not None:
            with self._saving("messages"):
                self._recorder.add_message(stamped, line)
        return stamped

    def _publish(self, message: Message) -> None:
        for listener in self._listeners:
            listener(message)

    def _send_faults(self) -> None:
        while self._unsent:
            self._publish(self._record(self._unsent.pop(0)))

    @contextmanager
    def _saving(self, what: str) -> Iterator[None]:
        """Turn a failure to write into one alert per run, to follow the message in hand."""
        try:
            yield
        except OSError as error:
            if what not in self._reported:
                self._reported.add(what)
                text = (
                    f"Cannot save {what}: {cause(error)}. The analysis goes on. "
                    "Keep the scanner's files, to replay them later."
                )
                self._unsent.append(alert("error", "recording_failed", text))
