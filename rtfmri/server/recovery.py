"""Carrying on where a killed server left off."""

import json
import math
import time
import zlib
from collections import deque
from dataclasses import asdict
from operator import itemgetter
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Message, alert
from rtfmri.core.model import read_model
from rtfmri.inputs.scanner.assembly import BY_OPERATOR, RunAssembler
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.listing import FileStamp
from rtfmri.inputs.scanner.ordering import checksum
from rtfmri.inputs.scanner.volume_file import digest
from rtfmri.inputs.study.images import read_image
from rtfmri.inputs.study.schema.study import without_paths
from rtfmri.inputs.study.study import Plan
from rtfmri.outputs.net.publisher import Stream
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.journal import Entries, Identity, Journal, journal_path, read_journal
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import RecordedRun
from rtfmri.processing.feedback.localizer import REPEATS
from rtfmri.server.runner import Runner
from rtfmri.server.session import Legacy

_LONGEST_ABSENCE_S = 15 * 60
"""After longer, someone else may be in the scanner, and must not be given this person's model."""
_ORDERS = ("operator", "alignment")
_REMEMBERED_RUNS = 2
"""Files of the last runs may not have been noted as used."""


class Recovery:
    """What the last server on this port left in the output folder. Nothing is changed by looking.

    If that server can be continued, `entries` is its journal. `alerts` say why if it cannot.
    """

    def __init__(self, plan: Plan, out: Path) -> None:
        self._path = journal_path(out, plan.study.network.port)
        self._command = _command(plan)
        self.alerts: list[Message] = []
        self.entries: Entries | None = None
        self.skipped: set[str] = set()
        """The texts of that server's alerts about skipped series."""
        self._runs: list[RecordedRun] = []
        self._legacies: list[Legacy] = []
        self._orders: deque[tuple[Message, Legacy]] = deque()
        """The operator's choices of roles and ROIs, and the alignments."""
        self.stream, self.seq = Stream(), 0
        try:
            if entries := read_journal(self._path):
                self._consider(entries, out)
        except (OSError, ValueError, KeyError, TypeError, UserError) as error:
            self._decline(f"what it left cannot be read ({cause(error)})")

    def open_journal(self) -> Journal:
        """Call this only while holding the port."""
        identity = Identity(self.stream.name, self.stream.started, self._command)
        return Journal(self._path, identity, resume=self.entries is not None)

    def is_used(self, file: FileStamp) -> bool:
        assert self.entries is not None
        if not self.entries.listed:
            return file.modified_ns < self.entries.identity.started * 1e9
        return self.entries.identity.mark(file) in self.entries.files

    def restore(
        self, runner: Runner, assembler: RunAssembler, intake: Intake, journal: Journal
    ) -> None:
        """Bring the schedule, and the unfinished run if there is one, to where they were."""
        assert self.entries is not None
        finished = [run for run in self._runs if run.finished]
        schedule = runner.schedule
        again = schedule.needs_examples(self._legacies)
        again |= any(order.get("role") == "calibration" for order, _ in self._orders)
        for run, legacy in zip(finished, self._legacies, strict=True):
            self._obey(runner, run.first_seq)
            if again and legacy.model is not None:
                runner.repeat(run)
            else:
                schedule.begin()
                self._obey(runner, run.last["seq"])
                schedule.end(legacy)
        assembler.ended = len(finished) - self.entries.ended_before
        if assembler.done:  # It was about to exit, so this start is a new request.
            assembler.ended = 0
            journal.count_runs_anew(len(finished))
        for run in self._runs[-_REMEMBERED_RUNS:]:
            intake.note(run.series, time.monotonic())
            checksums = {volume.index: checksum(volume) for volume in run.volumes()}
            if run.finished:
                length = next(run.messages()).get("volumes")
                cut_short = run.last["reason"] == BY_OPERATOR
                assembler.restore(run.series, checksums, length, None, cut_short)
                continue
            self._obey(runner, run.first_seq)
            length = runner.resume(run)
            self._obey(runner, math.inf)
            text = f"The server was restarted, and continues this run from volume {run.count}."
            runner.send(alert("warning", "recovered", text))
            assembler.restore(run.series, checksums, length, time.monotonic())
        if len(finished) == len(self._runs):
            self._obey(runner, math.inf)
            if finished:
                runner.look_back(finished[-1])
            text = (
                "The server was restarted. It keeps its count of runs, and any model or ROIs that "
                "it had made. To start afresh, stop it with Ctrl-C and start it again."
            )
            runner.send(alert("info", "recovered", text))
        self._runs = []

    def _obey(self, runner: Runner, before_seq: float) -> None:
        schedule = runner.schedule
        while self._orders and self._orders[0][0]["seq"] < before_seq:
            order, legacy = self._orders.popleft()
            if order["type"] == "alignment":
                runner.aligner.recall(order)
            elif order["action"] == "role":
                schedule.choose(order["role"])
            elif order["action"] == "roi":
                schedule.plan = schedule.with_rois(legacy)

    def _consider(self, entries: Entries, out: Path) -> None:
        runs = [
            RecordedRun(RunFiles(out / name, name), series)
            for _, (name, series) in sorted(entries.runs.items())
        ]
        unfinished = [run.files.name for run in runs if not run.finished]
        reason = None
        if entries.identity.command != self._command:
            reason = "the settings have changed"
        elif entries.age_s > _LONGEST_ABSENCE_S:
            reason = f"that was more than {_LONGEST_ABSENCE_S // 60} minutes ago"
        lines = [*entries.messages, *(line for run in runs for line in run.lines)]
        messages = list(map(json.loads, lines))
        by_seq = {message["seq"]: line for message, line in zip(messages, lines, strict=True)}
        if reason is None and (
            set(by_seq) != set(range(1, len(lines) + 1)) or not all(r.finished for r in runs[:-1])
        ):
            reason = "some of its recordings have been moved or changed"
        if reason is not None:
            if runs:
                self._decline(reason, unfinished[-1] if unfinished else None)
            return
        self._legacies = [_legacy_of(run) for run in runs if run.finished]
        orders = sorted((m for m in messages if m["type"] in _ORDERS), key=itemgetter("seq"))
        self._orders = deque((order, _made_by(order, out)) for order in orders)
        history = [by_seq[seq] for seq in sorted(by_seq)]
        self.skipped = {m["text"] for m in messages if m.get("code") == "series_skipped"}
        self.stream = Stream(entries.identity.stream, entries.identity.started, history)
        self.entries, self._runs, self.seq = entries, runs, len(history)

    def _decline(self, reason: str, unfinished: str | None = None) -> None:
        text = f"The last server here did not stop cleanly, and is not continued: {reason}."
        if unfinished:
            text += f" 'rtfmri replay' makes the maps of its unfinished {unfinished}."
        self.alerts.append(alert("warning", "not_recovered", text))


def _legacy_of(run: RecordedRun) -> Legacy:
    if (model := run.files[layout.MODEL]).exists():
        return Legacy(read_model(model))
    messages = list(run.messages())
    if messages[0].get("role") != "localizer" or any(m.get("code") == REPEATS for m in messages):
        return Legacy()
    names = [message["name"] for message in messages if message["type"] == "localizer"]
    rois = {name: read_image(run.files[layout.roi_ending(name)], "ROI") for name in names}
    return Legacy(reference=read_image(run.files[layout.REFERENCE], "reference"), rois=rois)


def _made_by(order: Message, out: Path) -> Legacy:
    if order.get("action") != "roi":
        return Legacy()
    files, name = RunFiles(out / order["source"], order["source"]), order["name"]
    roi = read_image(files[layout.roi_ending(name, "made")], "ROI")
    return Legacy(reference=read_image(files[layout.REFERENCE], "reference"), rois={name: roi})


def _command(plan: Plan) -> str:
    """Return a digest of the settings and of what their files hold, wherever those lie."""
    study = without_paths(plan.study)
    for section in ("network", "compute", "bridges", "dashboard"):
        del study[section]
    watch = plan.study.scanner.watch
    regions = (*plan.rois.values(), *plan.searches.values(), *plan.atlas.values())
    images = (plan.reference, plan.mask, *regions)
    t1 = plan.study.anatomy.t1
    arrays = [each.data if isinstance(each, SpatialImage) else None for each in images]
    places = [each.grid.affine.tolist() for each in images if isinstance(each, SpatialImage)]
    arrays.append(plan.model.network.weights if plan.model else None)
    contents = [None if array is None else zlib.crc32(array.tobytes()) for array in arrays]
    contents += [zlib.crc32(donor.content()) for donor in plan.donors]
    events = list(map(asdict, (*plan.events, *plan.calibration_events, *plan.localizer_events)))
    return digest(
        study, *(path and path.resolve() for path in (watch, t1)), contents, places, events
    )
