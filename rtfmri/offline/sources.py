"""Taking stored runs through the pipeline, for a command that needs all of a run at once."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.results import HEAD_ALERTS, Alert, EndReason, Notify, Publishable
from rtfmri.inputs.scanner.stored import StoredRun, check_skip
from rtfmri.inputs.study.events import beyond_the_end, wrong_unit_alert
from rtfmri.inputs.study.file import RawSettings, merge, validate
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.study import FEEDBACK_SECTIONS
from rtfmri.inputs.study.study import Study, load_study
from rtfmri.outputs.recording.reading import Recording, stored_runs
from rtfmri.processing.analysis import Analysis
from rtfmri.processing.device.failover import GPU_ALERTS, Failover
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.pipeline import Pipeline

_UNUSED_SECTIONS = (*FEEDBACK_SECTIONS, "localizer")


class SourceError(UserError):
    """An error whose text already says which of the given runs it is about."""


@dataclass(frozen=True)
class Source:
    """One of the stored runs that a command such as ``analyze`` or ``calibrate`` was given."""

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
        """What to call it. This tells nothing of its files, which may be named after a patient."""
        return "The run" if self.alone else f"Run {self.number}"

    def prefixed(self, text: str) -> str:
        """Say which run a text is about, if there are several."""
        return text if self.alone else f"{self.name}: {text}"

    def study(self, *changes: RawSettings, later_contrasts: Collection[str] = ()) -> Study:
        """Load its study, with some `changes` laid over the settings."""
        settings = validate(merge(self.settings, *changes))
        events = self.recording.protocol if self.recording else ()
        return load_study(settings, events, later_contrasts)

    def length(self, config: RunConfig) -> int:
        """Return how many of its volumes count, skipped ones included."""
        return min(self.run.length, config.volumes or self.run.length)

    def check(self, config: RunConfig, no_tr_text: str) -> str | None:
        """Refuse a run that cannot be analysed. Describe any events that lie beyond its end."""
        if not config.events:
            raise SourceError(f"{self.name} has no events. Give --events.")
        tr_s = config.tr_s or self.run.series.tr_s
        if tr_s is None:
            raise UserError(no_tr_text)
        check_skip(config.skip, self.length(config))
        return beyond_the_end(config.at_tr(tr_s).events, self.length(config), tr_s)

    def feed(
        self,
        analysis: Analysis,
        config: RunConfig,
        devices: Devices,
        notify: Notify,
        advance: Callable[[int], object] | None = None,
    ) -> None:
        """Take the run through the pipeline, with this one `analysis`.

        Warnings go to `notify`. An error, which the server would carry on after, raises
        `UserError`. `advance` is called with 1 after each volume.
        """
        make_pipeline = partial(Pipeline, config, series=self.run.series, analyses=[analysis])
        run = Failover(devices, make_pipeline, self.run.volumes)
        mismatch = None
        for result in self._results(run, self.length(config), advance):
            if not isinstance(result, Alert):
                continue
            if result.level != "error" or result.code in GPU_ALERTS:
                notify(replace(result, text=self.prefixed(result.text)))
            elif result.code in HEAD_ALERTS and run.pipeline.seeks_head:  # It may yet be found.
                mismatch = mismatch or result
            else:
                raise self._refusal(result)
        if mismatch is not None and run.pipeline.seeks_head:
            raise self._refusal(mismatch)

    def _refusal(self, error: Alert) -> SourceError:
        return SourceError(f"{self.name} cannot be used. {error.cause or error.text}")

    def _results(
        self, run: Failover, length: int, advance: Callable[[int], object] | None
    ) -> Iterator[Publishable]:
        left_out = self.recording.not_analysed if self.recording else ()
        yield from run.pipeline.start()
        events, tr_s = run.pipeline.config.events, run.pipeline.series.tr_s
        if tr_s and (alert := wrong_unit_alert(events, length, tr_s)):
            yield alert
        for volume in self.run.volumes():
            if volume.index >= length:
                break
            if volume.index not in left_out:
                yield from run.step(volume).parts
            if advance is not None:
                advance(1)
        yield from run.pipeline.end(EndReason.COMPLETE)


def find_sources(
    paths: Sequence[Path],
    events: Sequence[Path],
    study: RawSettings | None,
    given: RawSettings,
    notify: Notify,
) -> list[Source]:
    """Find every run in some files and folders, and pair it with its events.

    With no `study`, a recording uses its own settings. `given` are those of the command line.
    """
    found: list[tuple[StoredRun, Recording | None, RawSettings]] = []
    for path in paths:
        recording = Recording.open(path)
        settings = study
        if settings is None:
            settings = recording.replay_settings if recording else {}
        settings = {name: table for name, table in settings.items() if name not in _UNUSED_SECTIONS}
        for run in stored_runs(path, recording, validate(merge(settings, given)), notify):
            found.append((run, recording, settings))
    if len(events) not in (0, 1, len(found)):
        raise UserError(
            f"--events is given {len(events)} times, for {len(found)} run(s). "
            "Give it once for all runs, or once for each, in their order. "
            "For a run's FSL files, give their folder, or a pattern in quotes: 'run1_*.txt'."
        )
    sources = []
    for place, (run, recording, settings) in enumerate(found):
        own_events = events[place % len(events)] if events else None
        sources.append(Source(place + 1, len(found) == 1, run, recording, settings, own_events))
    return sources
