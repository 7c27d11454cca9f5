"""Collecting the examples of stored runs, for ``rtfmri calibrate``."""

from collections.abc import Sequence
from dataclasses import replace

from calibration.examples import NO_TR, ExampleCollector, Examples, FeatureSpace
from rtfmri.core.errors import UserError
from rtfmri.core.results import Alert, Notify, RunRole
from rtfmri.inputs.study.file import RawSettings
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.study import Study
from rtfmri.offline.sources import Source
from rtfmri.processing.device.selection import Devices


def checked_study(source: Source, given: RawSettings, notify: Notify) -> Study:
    """Load a run's study, and refuse the run if it cannot serve for calibration.

    `given` are the settings from the command line.
    """
    calibration: RawSettings = {"runs": []}
    if source.events:
        calibration["events"] = source.events
    unused = {"classifier": {"model": None}, "glm": {"contrasts": {}}}
    study = source.study(given, unused, {"calibration": calibration})
    config = study.run_config(RunRole.CALIBRATION)
    if text := source.check(config, NO_TR):
        if "volumes" not in given.get("calibration", {}):
            raise UserError(
                f"{source.name}: {text} Check that the events belong to this run, that onsets are "
                "in seconds, and the TR. If the run was cut short, give "
                f"--volumes {source.length(config)}."
            )
        notify(Alert("warning", "events_beyond_run", f"{source.name}: {text}"))
    return study


def collect(
    sources: Sequence[Source], studies: Sequence[Study], devices: Devices, notify: Notify
) -> tuple[FeatureSpace, list[Examples]]:
    """Return the runs' examples, all realigned to the first run's reference."""
    feature_space, runs = None, []
    for source, study in zip(sources, studies, strict=True):
        config = study.run_config(RunRole.CALIBRATION)
        if feature_space is not None:
            config = _like_the_first(config, feature_space)
        collector = ExampleCollector(feature_space)
        source.feed(collector, config, devices, notify)
        runs.append(collector.examples())
        feature_space = collector.feature_space
    assert feature_space is not None
    return feature_space, runs


def _like_the_first(config: RunConfig, first: FeatureSpace) -> RunConfig:
    preprocess = config.preprocess.model_copy(update={"motion": first.params.motion})
    return replace(
        config, preprocess=preprocess, reference=first.reference, mask=None, same_head=True
    )
