"""A whole study, and the rules that hold between its tables."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, Literal, Self

from pydantic import model_validator

from rtfmri.core.errors import suggest
from rtfmri.inputs.study.schema import general
from rtfmri.inputs.study.schema.bridges import (
    BRIDGES,
    BridgesSettings,
    FilesSettings,
    OpenNftSettings,
)
from rtfmri.inputs.study.schema.feedback import (
    DenoiseSettings,
    FeedbackSettings,
    LocalizerSettings,
    Name,
    PluginSettings,
    RoiSettings,
    SignalSettings,
)
from rtfmri.inputs.study.schema.section import Section


class StudySettings(Section):
    """A whole study file."""

    version: Literal[1] = 1
    scanner: general.ScannerSettings = general.ScannerSettings()
    series: general.SeriesSettings = general.SeriesSettings()
    output: general.OutputSettings = general.OutputSettings()
    preprocess: general.PreprocessSettings = general.PreprocessSettings()
    glm: general.GlmSettings = general.GlmSettings()
    inference: general.InferenceSettings = general.InferenceSettings()
    classifier: general.ClassifierSettings = general.ClassifierSettings()
    calibration: general.CalibrationSettings = general.CalibrationSettings()
    localizer: LocalizerSettings = LocalizerSettings()
    feedback: FeedbackSettings = FeedbackSettings()
    denoise: DenoiseSettings = DenoiseSettings()
    network: general.NetworkSettings = general.NetworkSettings()
    dashboard: general.DashboardSettings = general.DashboardSettings()
    anatomy: general.AnatomySettings = general.AnatomySettings()
    compute: general.ComputeSettings = general.ComputeSettings()
    rois: dict[Name, RoiSettings] = {}  # noqa: RUF012 (pydantic copies defaults)
    signals: dict[Name, SignalSettings] = {}  # noqa: RUF012
    plugins: dict[Name, PluginSettings] = {}  # noqa: RUF012
    bridges: BridgesSettings = BridgesSettings()

    def all_signals(self) -> dict[str, SignalSettings]:
        """Return the named signals, then a percent signal change for each ROI that is unused."""
        used = {*self.signals, *self.denoise.masks}
        used.update(name for signal in self.signals.values() for name in signal.all_rois)
        return self.signals | {
            name: SignalSettings(rois=[name]) for name in self.rois if name not in used
        }

    @model_validator(mode="after")
    def _high_pass_has_a_length(self) -> Self:
        if self.glm.high_pass_s is not None and self.scanner.volumes is None:
            raise ValueError("glm.high_pass_s needs the run's length: set scanner.volumes")
        return self

    @model_validator(mode="after")
    def _special_runs_are_possible(self) -> Self:
        skip = self.scanner.skip
        for role in ("calibration", "localizer"):
            volumes = getattr(self, role).volumes
            if volumes is not None and skip >= volumes:
                raise ValueError(f"skip ({skip}) must be less than {role}.volumes ({volumes})")
        if both := set(self.calibration.runs) & set(self.localizer.runs):
            raise ValueError(f"run {min(both)} cannot be both a calibration and a localizer")
        localized = [name for name, roi in self.rois.items() if roi.contrast is not None]
        if localized and not self.localizer.runs:
            raise ValueError(f"the ROI {localized[0]!r} has a contrast, so set localizer.runs")
        return self

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        folded: dict[str, str] = {}
        for name in self.rois:  # They go into file names, and some file systems ignore case.
            other = folded.setdefault(name.casefold(), name)
            if other != name:
                raise ValueError(f"the ROIs {other!r} and {name!r} differ only in letter case")
        _require(self.denoise.masks, self.rois, "denoise.masks names the ROI")
        for name, signal in self.signals.items():
            _require(signal.all_rois, self.rois, f"the signal {name!r} names the ROI")
            _require([signal.plugin], self.plugins, f"the signal {name!r} names the plug-in")
            if removed := set(signal.all_rois) & set(self.denoise.masks):
                raise ValueError(
                    f"the signal {name!r} uses {min(removed)!r}, which denoise.masks removes"
                )
        signals = self.all_signals()
        for name, bridge in self.bridges.chosen().items():
            if hasattr(bridge, "signal"):
                _require([bridge.signal], signals, f"bridges.{name} names the signal")
            is_text_file = isinstance(bridge, FilesSettings) and bridge.format == "txt"
            sends_only_a_signal = is_text_file or isinstance(bridge, OpenNftSettings)
            if sends_only_a_signal and not signals:
                raise ValueError(f"bridges.{name} needs a feedback signal, and the study has none")
        return self


def _require(names: Iterable[str | None], known: Collection[str], who: str) -> None:
    """Raise `ValueError` for a name that is not `known`. `who` begins the sentence."""
    for name in names:
        if name is not None and name not in known:
            advice = suggest(name, known) if known else "The study has none."
            raise ValueError(f"{who} {name!r}, which does not exist. {advice}")


NAMED: dict[str, type[Section]] = {
    "rois": RoiSettings,
    "signals": SignalSettings,
    "plugins": PluginSettings,
}
"""Tables that hold any number of tables, each under a name of the user's."""
FEEDBACK_SECTIONS = (*NAMED, "feedback", "denoise", "bridges")
"""The tables that have no bearing on a run without feedback."""
SECTIONS: dict[str, type[Section]] = {
    name: type(field.default)
    for name, field in StudySettings.model_fields.items()
    if isinstance(field.default, Section) and not isinstance(field.default, BridgesSettings)
}
"""The tables that a study has exactly one of, such as ``[glm]``."""
TABLES: dict[str, type[Section]] = (
    SECTIONS
    | {f"{name}.NAME": model for name, model in NAMED.items()}
    | {f"bridges.{name}": model for name, model in BRIDGES.items()}
)
"""All that a study file can hold, by heading."""


def model_of(table: tuple[str, ...]) -> type[Section] | None:
    """Return what a table of settings, such as ``("rois", "motor")``, must be."""
    match table:
        case (section,):
            return SECTIONS.get(section)
        case ("bridges", bridge):
            return BRIDGES.get(bridge)
        case (group, _):
            return NAMED.get(group)
    return None


def path_settings(settings: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Yield the full name, table and key of each path among settings that may be unchecked."""
    tables: dict[tuple[str, ...], Any] = {(name,): table for name, table in settings.items()}
    for name in (*NAMED, "bridges"):
        if isinstance(group := settings.get(name), dict):
            tables |= {(name, inner): table for inner, table in group.items()}
    for place, table in tables.items():
        model = model_of(place)
        if model is None or not isinstance(table, dict):
            continue
        for key in model.path_keys():
            if key in table:
                yield ".".join([*place, key]), table, key


def without_paths(study: StudySettings) -> dict[str, Any]:
    """Return the settings as JSON can hold them. Paths may name a patient, and are left out."""
    settings = study.model_dump(mode="json")
    for _, table, key in path_settings(settings):
        del table[key]
    return settings
