"""Taking stored runs through the pipeline, for a command that needs all of a run at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message, Send
from rtfmri.inputs.scanner.stored import StoredRun, check_skip
from rtfmri.inputs.study.events import beyond_the_end
from rtfmri.inputs.study.file import RawSettings, merge, validate
from rtfmri.inputs.study.schema.study import FEEDBACK_SECTIONS
from rtfmri.inputs.study.study import Plan, make_plan
from rtfmri.outputs.recording.settings import Recording, open_recording, stored_runs
from rtfmri.processing.analysis import Analysis
from rtfmri.processing.device.failover import GPU_ALERTS, Failover
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.pipeline import Pipeline


@dataclass(frozen=True)
class Source:
    """A stored run. Its name tells nothing of its files, which may be named after a patient."""

    number: int
    """From 1, among the runs that were given."""
    alone: bool
    run: StoredRun
    recording: Recording | None
    settings: RawSettings
    """The study's, or else the recording's, less those of feedback."""
    events: Path | None

    @property
    def name(self) -> str:
        return "The run" if self.alone else f"Run {self.number}"

    def told(self, text: str) -> str:
        """Say which run a text is about, if there are several."""
        return text if self.alone else f"{self.name}: {text}"

    def plan(self, *changes: RawSettings) -> Plan:
        study = validate(merge(self.settings, *changes))
        return make_plan(study, self.recording.events if self.recording else ())

    def length(self, plan: Plan) -> int:
        return min(self.run.length, plan.study.scanner.volumes or self.run.length)

    def check(self, plan: Plan, no_tr: str) -> str | None:
        """Refuse a run that cannot be analysed. Describe any events that lie beyond its end."""
        if not plan.events:
            raise UserError(f"{self.name} has no events. Give --events.")
        if (tr_s := plan.study.scanner.tr_s or self.run.series.tr_s) is None:
            raise UserError(no_tr)
        check_skip(plan.study.scanner.skip, self.length(plan))
        return beyond_the_end(plan.events, self.length(plan), tr_s)

    def feed(
        self,
        analysis: Analysis,
        plan: Plan,
        devices: Devices,
        send: Send,
        advance: Callable[[int], object] = int,
    ) -> None:
        """Pass warnings on. An error, which the server would carry on after, ends the command."""
        make = partial(Pipeline, plan, series=self.run.series, analyses=[analysis])
        run = Failover(devices, make, self.run.volumes)
        for message in self._messages(run, self.length(plan), advance):
            if message["type"] != "alert":
                continue
            if message["level"] == "error" and message["code"] not in GPU_ALERTS:
                raise UserError(f"{self.name} cannot be used. {_cause(message)}")
            send(message | {"text": self.told(message["text"])})

    def _messages(
        self, run: Failover, length: int, advance: Callable[[int], object]
    ) -> Iterator[Message]:
        leave_out = self.recording.not_analysed if self.recording else ()
        yield from run.pipeline.start()
        for volume in takewhile(lambda volume: volume.index < length, self.run.volumes()):
            if volume.index not in leave_out:
                yield from run.step(volume)
            advance(1)
        yield from run.pipeline.end("complete")


def find_sources(
    paths: Sequence[Path],
    events: Sequence[Path],
    study: RawSettings | None,
    given: RawSettings,
    send: Send,
) -> list[Source]:
    """Find every run, and pair it with its events. With no `study`, recordings use their own."""
    found: list[tuple[StoredRun, Recording | None, RawSettings]] = []
    for path in paths:
        recording = open_recording(path)
        base = study if study is not None else recording.settings if recording else {}
        base = {name: base[name] for name in base if name not in (*FEEDBACK_SECTIONS, "localizer")}
        runs = stored_runs(path, recording, validate(merge(base, given)), send)
        found += [(run, recording, base) for run in runs]
    if len(events) not in (0, 1, len(found)):
        raise UserError(
            f"--events is given {len(events)} times, for {len(found)} run(s). "
            "Give it once for all runs, or once for each, in their order."
        )
    return [
        Source(
            number + 1,
            len(found) == 1,
            *parts,
            events[number % len(events)] if events else None,
        )
        for number, parts in enumerate(found)
    ]


def _cause(error: Message) -> str:
    """Drop an alert's first sentence, if that only tells how the server carries on."""
    carries_on = error["code"] in ("preprocessing_failed", "analysis_failed")
    return error["text"].partition(". ")[2] if carries_on else error["text"]
