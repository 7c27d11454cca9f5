"""What the server would make of a site's files, series by series."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from nibabel import aff2axcodes

from rtfmri.cli.doctor import Finding
from rtfmri.cli.doctor.events import EVENTS_CODES, check_length
from rtfmri.cli.doctor.study import matrix_text
from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.results import HEAD_ALERTS, Alert, EndReason
from rtfmri.inputs.scanner.alerts import refusal
from rtfmri.inputs.scanner.repetition_time import TrCheck
from rtfmri.inputs.scanner.stored import StoredRun, Survey, passed_over, survey
from rtfmri.inputs.scanner.volume_file import ImageFileError, SeriesInfo
from rtfmri.inputs.study.study import Study, selection_of
from rtfmri.processing.pipeline import Pipeline, standard_analyses
from rtfmri.processing.plugins.host import Plugins

_LATE_MATCH = (
    "The volumes before volume {index} do not match the reference or model, perhaps because the "
    "head moved in them. That one matches, so the analysis would start from there."
)
_TRIED_VOLUMES = 15
"""Enough to show a bad first volume, or contrasts that take turns."""
_SEARCHED_VOLUMES = 60
"""For the head of a reference or model."""
_MOST_FILES = 10


class Site:
    """A folder of a site's own files, to try a study on. Making it reads every header."""

    def __init__(self, folder: Path, study: Study) -> None:
        self._study = study
        self._selection = selection_of(study.settings)
        self._survey: Survey = survey(folder, self._selection)
        runs = self._survey.runs
        self._taken = [run for run in runs if passed_over(run, runs) is None]

    @property
    def runs(self) -> list[StoredRun]:
        """Those that a replay would take."""
        return self._taken

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of the first run's volumes, if the folder holds a run."""
        return self._taken[0].series.grid.shape if self._taken else None

    def findings(self, backend: Backend | None, plugins: Plugins | None) -> Iterator[Finding]:
        """Say what would become of each series, and try the study on those that are runs.

        Without a `backend` nothing is analysed, and without `plugins` none is tried.
        """
        found, namer = self._survey, self._survey.reader.namer
        for info in sorted(found.files, key=lambda info: info.number or 0):
            yield from self._check_series(info, backend, plugins)
        listed = {info.key for info in found.files}
        others = [
            refusal(error, namer.name(path))
            for error, path in found.refused.values()
            if isinstance(error, ImageFileError) or error.series not in listed
        ]
        for alert in others[:_MOST_FILES]:
            yield Finding("skip" if alert.level == "info" else "warn", "Files", alert.text)
        if len(others) > _MOST_FILES:
            yield Finding("warn", "Files", f"{len(others) - _MOST_FILES} more are left out.")
        if not self._taken:
            yield Finding("fail", "Runs", "The folder holds no run under these settings.")

    def _check_series(
        self, info: SeriesInfo, backend: Backend | None, plugins: Plugins | None
    ) -> Iterator[Finding]:
        """Say whether a series is a run or is left out, and why. A run is tried out."""
        found = self._survey
        subject = "Series" if info.number is None else f"Series {info.number}"
        name = info.description if found.reader.namer.is_safe(info.description) else ""
        what = f"{info.format_name}, {len(found.files[info])} file(s)."
        if name:
            what = f"{name!r}, {what}"
        objection = self._selection.objection(info)
        runs = [run for run in found.runs if run.info == info]
        if not runs and objection:
            yield Finding("skip", subject, f"{what} Left out: {objection}.")
        elif not runs:
            yield Finding("warn", subject, f"{what} It gives no volume, for the reasons below.")
        for run in runs:
            if reason := passed_over(run, found.runs):
                yield Finding("skip", subject, f"{what} Left out of a replay: {reason}.")
                continue
            yield Finding("ok", subject, f"{what} {_run_text(run)}")
            if objection:
                text = f"A replay takes it as the only series. The server would not: {objection}."
                yield Finding("warn", subject, text)
            yield from check_length(self._study, run, subject)
            yield from self._check_tr(run, subject)
            if backend is not None:
                yield from self._try_out(run, subject, backend, plugins)

    def _check_tr(self, run: StoredRun, subject: str) -> Iterator[Finding]:
        """Compare the TR that would be used with the clocks of all the run's volumes."""
        if tr_s := self._study.settings.scanner.tr_s or run.series.tr_s:
            check = TrCheck(tr_s, run.series.tr_s)
            for index, clock_s in run.times():
                if alert := check.add_clock(index, clock_s):
                    yield Finding("warn", subject, alert.text)

    def _try_out(
        self, run: StoredRun, subject: str, backend: Backend, plugins: Plugins | None
    ) -> Iterator[Finding]:
        """Analyse the first volumes, which shows whether the study fits them."""
        config = self._study.run_config()
        analyses = standard_analyses(config, plugins.analyses(config) if plugins else ())
        pipeline = Pipeline(config, backend, run.series, analyses)
        results = pipeline.start()
        try:
            for volume in islice(run.volumes(), config.skip + _SEARCHED_VOLUMES):
                if volume.index >= config.skip + _TRIED_VOLUMES and not pipeline.seeks_head:
                    break
                results += pipeline.step(volume).parts
        except UserError as error:
            yield Finding("fail", subject, str(error))
        ignored = {"head_motion", *EVENTS_CODES}
        if pipeline.seeks_head:  # A run of one or two volumes says so only at its end.
            last = pipeline.end(EndReason.COMPLETE)
            results += [
                each for each in last if isinstance(each, Alert) and each.code in HEAD_ALERTS
            ]
        elif any(isinstance(each, Alert) and each.code == "head_found" for each in results):
            ignored.update(HEAD_ALERTS)
        for result in results:
            if isinstance(result, Alert) and result.code not in ignored:
                text = result.text
                if result.code == "head_found":  # The error that it answers is not shown.
                    text = _LATE_MATCH.format(index=result.index)
                yield Finding("fail" if result.level == "error" else "warn", subject, text)


def _run_text(run: StoredRun) -> str:
    series = run.series
    missing = f" ({run.length - run.count} more are missing)" if run.length > run.count else ""
    axes = "".join(aff2axcodes(series.grid.affine))
    tr = f"TR {series.tr_s:g} s" if series.tr_s else "no TR (give --tr)"
    slice_times = "with slice times" if series.slice_times_s else "without slice times"
    return (
        f"A run of {run.count} volume(s){missing}: {matrix_text(series.grid)}, axes {axes}, "
        f"{tr}, {slice_times}."
    )
