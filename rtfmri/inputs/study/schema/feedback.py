"""The settings of neurofeedback: ROIs, signals, denoising and plug-ins."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rtfmri.core.limits import MAX_VOLUMES
from rtfmri.inputs.study.schema.section import EventsSetting, PathSetting, PathsSetting, Section


def _printable(name: str) -> str:
    if not name.strip() or not name.replace("\xa0", " ").isprintable():
        raise ValueError(f"{name!r} cannot be a name")
    return name


Name = Annotated[str, AfterValidator(_printable)]
Kind = Literal["psc", "zscore", "difference", "correlation", "partial", "probability", "plugin"]

CORRELATIONS = ("correlation", "partial")
NEED_BASELINE = ("psc", "difference")
"""The kinds that need a baseline block."""
_DEFAULT_RANGES: dict[Kind, list[float]] = {
    "psc": [0, 2],
    "zscore": [0, 4],
    "difference": [-2, 2],
    "correlation": [-1, 1],
    "partial": [-1, 1],
    "probability": [0, 1],
    "plugin": [0, 1],
}
_UNITS = {"psc": "%", "difference": "%", "zscore": "z", "correlation": "r", "partial": "r"}
_ROI_COUNTS = {"psc": 1, "zscore": 1, "difference": 2, "probability": 0, "plugin": 0}
"""How many ROIs each kind takes. Any other takes two or more."""
_KIND_OF_SETTING = {
    "controls": "partial",
    "label": "probability",
    "plugin": "plugin",
    "key": "plugin",
}
"""The settings that only one kind has."""
_CORRELATION_VOLUMES = 15


class RoiSettings(Section):
    """A region, under a name of your choice. Unless something uses it, it gives a 'psc' signal."""

    mask: PathSetting = Field(
        default=None,
        examples=["atlas.nii.gz"],
        description="An image on any grid. Its voxels above zero count.",
    )
    labels: list[int] = Field(
        default=[], examples=[[18, 54]], description="Take only the voxels with these values."
    )
    weighted: bool | None = Field(
        default=None,
        examples=[False],
        description="Weigh voxels by their values. By default so if any is not a whole number.",
    )
    centre_mm: Annotated[list[float], Field(min_length=3, max_length=3)] | None = Field(
        default=None,
        examples=[[38.0, -22.0, 56.0]],
        description="In place of a mask, the centre of a sphere, in RAS+ millimetres.",
    )
    radius_mm: float | None = Field(
        default=None, gt=0, le=200, examples=[8.0], description="The radius of the sphere."
    )
    voxels: int | None = Field(
        default=None,
        gt=0,
        examples=[30],
        description="Take so many of the strongest voxels of 'contrast' or 'map'. "
        "A mask or sphere then only says where to look.",
    )
    contrast: str | None = Field(
        default=None,
        examples=["left_hand - right_hand"],
        description="A contrast of the localizer run's conditions.",
    )
    map: PathSetting = Field(
        default=None,
        examples=["zmap.nii.gz"],
        description="In place of a contrast, a map from an earlier visit.",
    )
    space: Literal["scan", "mni"] = Field(
        default="scan",
        description="Where the mask, sphere or map lies: 'scan' is the reference's world.",
    )
    tissue: Literal["grey_matter", "white_matter", "csf"] | None = Field(
        default=None,
        examples=["white_matter"],
        description="In place of a mask or sphere: 'grey_matter', 'white_matter' or 'csf'.",
    )

    @property
    def needs_alignment(self) -> bool:
        """Whether it can be placed only once the anatomy or the template is aligned."""
        return self.space == "mni" or self.tissue is not None

    @model_validator(mode="after")
    def _is_one_region(self) -> Self:
        if self.tissue and (self.mask or self.centre_mm or self.map):
            raise ValueError("a tissue goes with no mask, sphere or map")
        if self.space == "mni" and not (self.mask or self.centre_mm or self.map):
            raise ValueError("space needs a mask, a sphere or a map")
        if (self.centre_mm is None) != (self.radius_mm is None):
            raise ValueError("a sphere needs both centre_mm and radius_mm")
        if self.mask and self.centre_mm:
            raise ValueError("give a mask or a sphere, not both")
        if not self.mask and (self.labels or self.weighted):
            raise ValueError("labels and weighted need a mask")
        if self.labels and self.weighted:
            raise ValueError("a mask's values are labels or weights, not both")
        rankings = [each for each in (self.contrast, self.map) if each is not None]
        rankings_needed = 0 if self.voxels is None else 1
        if len(rankings) != rankings_needed:
            raise ValueError("voxels goes with either a contrast or a map")
        if not (self.mask or self.centre_mm or self.voxels or self.tissue):
            raise ValueError(
                "give a mask, a sphere, a tissue, or the strongest voxels of a contrast or map"
            )
        return self


class SignalSettings(Section):
    """A feedback signal, under a name of your choice."""

    kind: Kind = Field(
        default="psc",
        description="'psc' (percent signal change), 'zscore', 'difference', 'correlation', "
        "'partial', 'probability' or 'plugin'.",
    )
    rois: list[str] = Field(
        default=[],
        examples=[["motor"]],
        description="One ROI; two for a difference; two or more for a correlation.",
    )
    controls: list[str] = Field(
        default=[],
        examples=[["white_matter"]],
        description="Further ROIs that a partial correlation allows for.",
    )
    label: str | None = Field(
        default=None, examples=["left_hand"], description="The class of a probability."
    )
    plugin: str | None = Field(
        default=None, examples=["pattern"], description="The plug-in that gives the values."
    )
    key: str = Field(default="value", description="Which of that plug-in's results to take.")
    timing: Literal["continuous", "block_end"] = Field(
        default="continuous",
        description="A new value with each volume, or only when a task block ends.",
    )
    conditions: list[str] = Field(
        default=[],
        examples=[["regulate"]],
        description="The conditions whose blocks are scored, and shown on the thermometer. "
        "By default all but the baseline.",
    )
    window_volumes: int | None = Field(
        default=None,
        ge=1,
        le=1000,
        examples=[3],
        description="How many of the latest volumes make a continuous value. "
        f"By default 1, and {_CORRELATION_VOLUMES} for a correlation.",
    )
    range: Annotated[list[float], Field(min_length=2, max_length=2)] | None = Field(
        default=None,
        examples=[[0.0, 2.0]],
        description="The values that give level 0 and level 1. Reverse them to down-regulate.",
    )
    scaling: Literal["fixed", "adaptive"] = Field(
        default="fixed", description="'adaptive' fits the range to the run's recent values."
    )

    @property
    def window(self) -> int:
        """How many volumes make a continuous value."""
        if self.window_volumes is not None:
            return self.window_volumes
        return _CORRELATION_VOLUMES if self.kind in CORRELATIONS else 1

    @property
    def ends(self) -> list[float]:
        """The values that give level 0 and level 1."""
        return self.range or _DEFAULT_RANGES[self.kind]

    @property
    def all_rois(self) -> list[str]:
        return self.rois + self.controls

    @property
    def fewest_volumes(self) -> int:
        """How many volumes a value needs. With fewer, a correlation could only be 1 or -1."""
        if self.kind == "partial":
            return len(self.all_rois) + 1
        if self.kind == "correlation":
            return 3
        return 1

    def scores(self, condition: str, is_baseline: bool) -> bool:
        """Tell whether a block of this condition gives the signal a value at its end."""
        return condition in self.conditions if self.conditions else not is_baseline

    def describe(self, name: str) -> dict[str, Any]:
        """Return its entry in the message ``run_start``."""
        return {
            "name": name,
            "unit": _UNITS.get(self.kind, ""),
            **self.model_dump(include={"kind", "rois", "timing", "conditions", "scaling"}),
            "range": self.ends,
            "window_volumes": self.window if self.timing == "continuous" else None,
        }

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        what = f"a signal of kind {self.kind!r}"
        for key, kind in _KIND_OF_SETTING.items():
            is_set = getattr(self, key) != SignalSettings.model_fields[key].default
            if is_set and self.kind != kind:
                raise ValueError(f"{key} is for kind {kind!r}, and this is {what}")
        wanted, given = _ROI_COUNTS.get(self.kind), len(self.rois)
        if wanted is None and given < 2:
            raise ValueError(f"{what} needs 2 or more name(s) in rois, not {given}")
        if wanted is not None and given != wanted:
            raise ValueError(f"{what} needs {wanted} name(s) in rois, not {given}")
        if len(set(self.all_rois)) < len(self.all_rois):
            raise ValueError("an ROI is named twice")
        if self.kind == "probability" and self.label is None:
            raise ValueError(f"{what} needs the label of a class")
        if self.kind == "plugin" and self.plugin is None:
            raise ValueError(f"{what} needs the name of a plugin")
        if self.timing == "block_end" and self.window_volumes is not None:
            raise ValueError("window_volumes is for continuous signals; a block is its own window")
        if self.timing == "continuous" and self.window < self.fewest_volumes:
            raise ValueError(f"window_volumes must be at least {self.fewest_volumes}")
        if self.ends[0] == self.ends[1]:
            raise ValueError("the two ends of range must differ")
        return self


class FeedbackSettings(Section):
    """What all feedback signals share."""

    baseline: list[str] | None = Field(
        default=None,
        min_length=1,
        examples=[["rest"]],
        description="The baseline's conditions; time with no event is 'rest'. "
        "By default 'rest' and 'baseline', in any letter case.",
    )
    settle_s: float = Field(
        default=6.0,
        ge=0,
        le=60,
        description="Seconds at the start of a block that its mean leaves out, for the BOLD lag.",
    )
    sham: PathsSetting = Field(
        default=[],
        examples=[["donor/run-002", "donor/run-003"]],
        description="Show the feedback of these recorded runs, in turn, in place of the true one.",
    )


class DenoiseSettings(Section):
    """Causal cleaning of the ROIs' signals. Nothing is on by default, except in a z-score."""

    drift_order: int | None = Field(
        default=None,
        ge=0,
        le=3,
        examples=[1],
        description="Remove a polynomial drift of this order. By default 0, and 1 in a z-score.",
    )
    motion_terms: Literal[0, 6, 24] | None = Field(
        default=None,
        examples=[6],
        description="Remove 0, 6 or 24 terms of head motion. By default 0, and 6 in a z-score.",
    )
    masks: list[str] = Field(
        default=[],
        examples=[["white_matter"]],
        description="Remove what follows the mean signal of each of these ROIs.",
    )
    global_signal: bool = Field(
        default=False, description="Remove what follows the mean signal of the brain."
    )
    slice_timing: bool = Field(
        default=False, description="Interpolate all ROIs' voxels to the same moment."
    )
    spike_sd: float | None = Field(
        default=None,
        ge=1,
        examples=[4.0],
        description="Pass over a lone jump of more than so many standard deviations.",
    )
    censor_fd_mm: float | None = Field(
        default=None,
        gt=0,
        examples=[0.5],
        description="Hold the feedback for a volume whose framewise displacement is above this.",
    )
    censor_after: int = Field(
        default=0, ge=0, le=20, description="Hold it for so many further volumes."
    )


class LocalizerSettings(Section):
    """Runs whose maps give ROIs to the later runs."""

    runs: list[Annotated[int, Field(ge=1)]] = Field(
        default=[],
        examples=[[2]],
        description="The localizer runs, counted from the start of the server.",
    )
    events: EventsSetting = Field(
        default=None,
        examples=["localizer.tsv"],
        description="A localizer run's events. By default glm.events.",
    )
    volumes: int | None = Field(
        default=None,
        gt=0,
        le=MAX_VOLUMES,
        examples=[120],
        description="Volumes in a localizer run. By default scanner.volumes.",
    )


class PluginSettings(Section):
    """Your own analysis, under a name of your choice."""

    file: PathSetting = Field(
        default=None, examples=["pattern.py"], description="A Python file with its class."
    )
    class_name: str | None = Field(
        default=None, examples=["Pattern"], description="The class, if the file has several."
    )
    entry_point: str | None = Field(
        default=None,
        examples=["pattern"],
        description="In place of a file, a name in the entry-point group 'rtfmri.analyses'.",
    )
    options: dict[str, Any] = Field(
        default={}, examples=[{"roi": "motor"}], description="Keyword arguments for the class."
    )
    timeout_s: float | None = Field(
        default=None,
        gt=0,
        le=3600,
        examples=[2.0],
        description="A call that takes longer ends it for the run. By default a TR, at least 1 s.",
    )

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.entry_point is None):
            raise ValueError("give either a file or an entry_point")
        if self.class_name and not self.file:
            raise ValueError("class_name goes with a file")
        return self
