"""Reading the events of each of a study's kinds of run, as its settings say."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from rtfmri.core.results import RunRole
from rtfmri.core.timeline import conditions_of
from rtfmri.inputs.study.protocols.protocol import RunProtocol, doubt
from rtfmri.inputs.study.protocols.reading import read_protocol
from rtfmri.inputs.study.protocols.table import TableOptions
from rtfmri.inputs.study.schema.study import StudySettings

EVENTS_SETTINGS = {
    RunRole.TASK: "glm.events",
    RunRole.CALIBRATION: "calibration.events",
    RunRole.LOCALIZER: "localizer.events",
}


def events_paths(settings: StudySettings) -> dict[RunRole, list[Path]]:
    """Return the paths of the kinds of run that have events files of their own."""
    paths = {
        RunRole.TASK: settings.glm.events,
        RunRole.CALIBRATION: settings.calibration.events,
        RunRole.LOCALIZER: settings.localizer.events,
    }
    return {role: own for role, own in paths.items() if own}


def read_protocols(
    settings: StudySettings, contrasts: Collection[str] = (), hide_paths: bool = False
) -> dict[RunRole, RunProtocol]:
    """Read a study's events files.

    `contrasts` are expressions that will be tested besides the study's. With `hide_paths`, errors
    name the setting and not the file.
    """
    contrasts = [*contrasts, *settings.glm.contrasts.values()]
    names = "\n".join([*contrasts, *_names_in(settings)])

    def is_named(name: str) -> bool:
        return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", names, re.IGNORECASE) is not None

    protocols = {}
    for role, paths in events_paths(settings).items():
        setting = EVENTS_SETTINGS[role]
        protocol = read_protocol(
            paths,
            TableOptions(settings.glm.events_column, is_named),
            skip=settings.scanner.skip,
            after_skip=settings.glm.events_after_skip,
            label=f"the file of {setting}" if hide_paths else None,
        )
        alerts = list(protocol.alerts)
        keeps_baseline = protocol.baseline in conditions_of(protocol.events)
        if role is RunRole.TASK and keeps_baseline and not contrasts:
            text = (
                f"{protocol.baseline!r} is kept as a condition, so maps do not compare with it. "
                "Write differences from it in glm.contrasts, or call it 'rest' in the settings."
            )
            alerts.append(doubt(text))
        alerts = [replace(alert, text=f"In {setting}: {alert.text}") for alert in alerts]
        protocols[role] = replace(protocol, alerts=tuple(alerts))
    return protocols


def _names_in(settings: StudySettings) -> list[str]:
    """Return the other texts in which a study names conditions that must then exist."""
    texts = [roi.contrast for roi in settings.rois.values() if roi.contrast]
    names = [*(settings.feedback.baseline or ())]
    for signal in settings.signals.values():
        names += [*signal.conditions, signal.label or ""]
    if settings.bridges.opennft:
        names += settings.bridges.opennft.labels
    # Outside contrasts, "rest" is the time with no event.
    return [*texts, *(name for name in names if name != "rest")]
