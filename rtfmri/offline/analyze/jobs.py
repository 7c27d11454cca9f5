"""What is asked of each run, checked before any work begins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.timeline import conditions_of
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.contrasts import parse_contrast, resolve_contrasts
from rtfmri.inputs.study.file import RawSettings, merge, validate
from rtfmri.inputs.study.images import read_t1
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.offline.permutation.setup import check_method
from rtfmri.offline.sources import Source, SourceError
from rtfmri.processing.glm.analysis import NO_TR

_ONLY_REALIGN: RawSettings = {
    "preprocess": {"smooth_fwhm_mm": 0},
    "glm": {"contrasts": {}, "window_volumes": None, "window_method": "glm"},
    "calibration": {"runs": [], "events": None},
}


@dataclass(frozen=True, eq=False)
class Job:
    """What ``analyze`` is to do with one run, checked before any work begins.

    Attributes:
        source: The stored run.
        settings: The study's settings as they were asked for, with the contrasts' expressions.
        config: For the pipeline, which only realigns. It has the contrasts' weights.
        late_events: A warning's text, if events lie beyond the run's end.
        out: The folder in which the results get a folder of their own.
    """

    source: Source
    settings: StudySettings
    config: RunConfig
    late_events: str | None
    out: Path

    @property
    def is_guided(self) -> bool:
        """Whether a T1 image steers the detector."""
        return (
            self.settings.inference.method == "bilateral" and self.settings.anatomy.t1 is not None
        )


def make_job(source: Source, given: RawSettings, asked: Sequence[str]) -> Job:
    """Check that a run can be analysed as asked, and return its job.

    Args:
        source: The run.
        given: The settings from the command line.
        asked: The texts of ``--contrast``. With none, the study's contrasts are tested, or else
            each condition.
    """
    if source.events:
        given = merge(given, {"glm": {"events": source.events}})
    if "reference" in given.get("preprocess", {}):  # A model serves only for its reference.
        given = merge(given, {"classifier": {"model": None}})
    try:
        return _checked_job(source, given, asked)
    except SourceError:
        raise
    except UserError as error:
        raise UserError(source.prefixed(str(error))) from error


def _checked_job(source: Source, given: RawSettings, asked: Sequence[str]) -> Job:
    settings = validate(merge(source.settings, given))
    if (out := settings.output.folder) is None:
        raise UserError("Give --out, or output.folder in the study file.")
    expressions = [*asked, *settings.glm.contrasts.values()]
    study = source.study(given, _ONLY_REALIGN, later_contrasts=expressions)
    config = study.run_config().at_tr(source.run.series.tr_s)
    late_events = source.check(config, NO_TR)
    conditions = conditions_of(config.events)
    if asked:
        contrasts = _expressions(asked, settings.glm.contrasts, conditions)
        settings = validate(merge(source.settings, given, {"glm": {"contrasts": contrasts}}))
    config = replace(config, contrasts=resolve_contrasts(settings.glm.contrasts, conditions))
    check_method(settings.inference.method, settings.preprocess.smooth_fwhm_mm, config.contrasts)
    if settings.anatomy.t1 is not None:
        read_t1(settings.anatomy.t1)
    return Job(source, settings, config, late_events, out)


def _expressions(
    asked: Sequence[str], known: Mapping[str, str], conditions: Sequence[str]
) -> dict[str, str]:
    """Return the expressions of the contrasts that are `asked` for, by name.

    Each is the name of a `known` contrast, an expression that names itself, or NAME=EXPR.

    >>> _expressions(["go", "n=2 - n=0", "load=n=2"], {"go": "n=0"}, ["n=0", "n=2"])
    {'go': 'n=0', 'n=2 - n=0': 'n=2 - n=0', 'load': 'n=2'}
    """
    by_name = {clean_name(name): expression for name, expression in known.items()}
    found: dict[str, str] = {}
    for text in map(clean_name, asked):
        name, expression = text, by_name.get(text, text)
        equals_at = text.find("=", 1)  # A condition's name may hold one too.
        if text not in by_name and equals_at > 0 and not _parses(text, conditions):
            name, expression = text[:equals_at].strip(), text[equals_at + 1 :].strip()
        if name in found:
            raise UserError(f"--contrast is given twice with the name {name!r}.")
        found[name] = expression
    return found


def _parses(expression: str, conditions: Sequence[str]) -> bool:
    try:
        parse_contrast(expression, conditions)
    except ValueError:
        return False
    return True
