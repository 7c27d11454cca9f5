"""Keeping a run's events true to the run: against its length, and after a restart."""

from dataclasses import replace

import numpy as np

from rtfmri.core.results import Alert, EndReason, RunRole
from rtfmri.inputs.study.blocks import baseline_conditions
from rtfmri.inputs.study.events import late_alert, late_events, wrong_unit_alert
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.outputs.recording.reading import Recording

_ENDED_BY_SCANNER = (EndReason.SILENCE, EndReason.NEXT_SERIES)


def length_alerts(
    config: RunConfig, tr_s: float | None, volumes: int, reason: EndReason
) -> list[Alert]:
    """Warn if the events do not fit a run that has ended, unless it was plainly stopped early."""
    is_whole = reason is EndReason.COMPLETE or (reason in _ENDED_BY_SCANNER and not config.volumes)
    if not is_whole or tr_s is None or volumes <= config.skip:
        return []
    alert = wrong_unit_alert(config.events, volumes, tr_s)
    # The GLM has said so at the start if it could, and so has a calibration's trainer at the end.
    was_said = config.volumes and late_events(config.events, config.volumes * tr_s)
    if alert is None and not was_said and config.role is not RunRole.CALIBRATION:
        alert = late_alert(config.events, volumes, tr_s)
    return [alert] if alert else []


def with_recorded_events(config: RunConfig, recording: Recording) -> RunConfig:
    """Give a run that is analysed again the events that it began with, whatever the file holds."""
    if config.protocol.to_fields() == recording.protocol.to_fields():
        return config
    weights = recording.stored_settings["contrast_weights"]
    return replace(
        config,
        events=recording.events,
        protocol=recording.protocol,
        contrasts={name: np.array(rows, float) for name, rows in weights.items()},
        baseline=baseline_conditions(config.feedback.baseline, recording.events),
    )
