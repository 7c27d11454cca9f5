"""Checking a study's events: how their files were read, and whether they fit the runs."""

from collections.abc import Iterator, Sequence

from rtfmri.cli.doctor import Finding
from rtfmri.core.results import RunRole
from rtfmri.core.timeline import Event
from rtfmri.inputs.scanner.stored import StoredRun
from rtfmri.inputs.study.events import late_alert, wrong_unit_alert
from rtfmri.inputs.study.study import Study

EVENTS_CODES = ("events_read", "events_doubtful", "events_beyond_run")
"""The alerts whose matter these checks report, so that trying out a run need not."""


def check_events(study: Study) -> Iterator[Finding]:
    """Say what is in doubt, and compare the events with the runs' length if the study gives it."""
    for alert in study.events_alerts:
        yield Finding("ok" if alert.level == "info" else "warn", "Events", alert.text)
    tr_s = study.settings.scanner.tr_s
    for role, kind in study.kinds.items():
        is_used = role is RunRole.TASK or role in study.runs.values()
        if is_used and tr_s and kind.volumes and (text := _misfit(kind.events, kind.volumes, tr_s)):
            yield Finding("warn", "Events", text if role is RunRole.TASK else f"{role}: {text}")


def check_length(study: Study, run: StoredRun, subject: str) -> Iterator[Finding]:
    """Compare the task runs' events with one of the site's runs."""
    task, given_tr_s = study.task, study.settings.scanner.tr_s
    tr_s = given_tr_s or run.series.tr_s
    if tr_s is None or (given_tr_s and task.volumes):
        return
    if text := _misfit(task.protocol.events_at(tr_s), task.volumes or run.length, tr_s):
        yield Finding("warn", subject, text)


def _misfit(events: Sequence[Event], volumes: int, tr_s: float) -> str | None:
    alert = late_alert(events, volumes, tr_s) or wrong_unit_alert(events, volumes, tr_s)
    return alert.text if alert else None
