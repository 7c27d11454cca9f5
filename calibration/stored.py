"""The files of ``rtfmri calibrate``: stored runs come in, and a model and its report go out."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from calibration.collecting import NO_TR, ExampleCollector, Examples, FeatureSpace
from rtfmri.core.errors import UserError, cause
from rtfmri.core.model import Model, model_bytes, read_model
from rtfmri.core.results import Alert, Notify, RunRole
from rtfmri.inputs.study.file import RawSettings
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.study import Study
from rtfmri.offline.sources import Source
from rtfmri.outputs.recording.writing import write_atomically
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
    """Make a later run realign to the first run's reference, in the same way."""
    preprocess = config.preprocess.model_copy(update={"motion": first.params.motion})
    return replace(
        config, preprocess=preprocess, reference=first.reference, mask=None, same_head=True
    )


def check_destination(path: Path) -> None:
    """Find out before training whether the model can be saved."""
    if path.is_dir():
        raise UserError(f"--out needs a file's name, such as model.npz, and {path} is a folder.")
    try:
        if path.exists() and path.stat().st_size:
            try:
                read_model(path)
            except UserError as error:
                text = f"{path} exists and is not a readable model. Remove it, or change --out."
                raise UserError(text) from error
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise UserError(f"Cannot write {path}: {cause(error)}.") from error


def save(path: Path, model: Model, report: str) -> str:
    """Write a model and its report, and return a sentence that says where they are.

    Earlier files are kept under other names.
    """
    text = f"Wrote the model to {path}, and its report to {_report_path(path)}."
    try:
        if any(file.exists() for file in _model_and_report(path)):
            text += f" What was there is kept as {_back_up(path).stem}."
        write_atomically(path, model_bytes(model))
        write_atomically(_report_path(path), report.encode())
    except OSError as error:
        raise UserError(f"Cannot write {path} and its report: {cause(error)}.") from error
    return text


def _back_up(path: Path) -> Path:
    """Copy a model and its report to the first free name such as ``model-old1``, and return it."""
    number = 1
    while True:
        backup = path.with_stem(f"{path.stem}-old{number}")
        if not any(file.exists() for file in _model_and_report(backup)):
            break
        number += 1
    for file, copy in zip(_model_and_report(path), _model_and_report(backup), strict=True):
        if file.exists():
            write_atomically(copy, file.read_bytes())
    return backup


def _report_path(model: Path) -> Path:
    return model.with_name(f"{model.stem}_report.html")


def _model_and_report(model: Path) -> tuple[Path, Path]:
    return model, _report_path(model)
