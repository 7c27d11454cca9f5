"""What the server has to tell, as typed values.

Each becomes a dictionary only on its way out, in `Publishable.to_message`. docs/messages.md lists
the messages' fields.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from enum import Enum, StrEnum, auto
from typing import Any, ClassVar, Literal, TypeVar

from rtfmri.core.censoring import Censoring
from rtfmri.core.image import Floats, Series
from rtfmri.core.messages import Message
from rtfmri.core.timeline import Event, conditions_of
from rtfmri.core.transforms import VolumeTransform

AlertLevel = Literal["info", "warning", "error"]
_Kind = TypeVar("_Kind", bound="Publishable")


class RunRole(StrEnum):
    """What a run is for. The values are the words that the operator chooses among."""

    CALIBRATION = "calibration"
    TASK = "feedback"
    LOCALIZER = "localizer"


class EndReason(StrEnum):
    """Why a run ended."""

    COMPLETE = "complete"
    NEXT_SERIES = "next_series"
    SILENCE = "silence"
    STOPPED = "stopped"
    OPERATOR = "operator"
    INPUT_FAILED = "input_failed"


class VolumeState(Enum):
    """Whether a volume can be analysed and, if not, what is wrong with it."""

    USABLE = auto()
    BLANK = auto()
    NOT_NUMBERS = auto()
    EMPTY_SLICES = auto()
    NO_MATCH = auto()
    SPIKED = auto()
    OTHER_CONTRAST = auto()


class HoldReason(StrEnum):
    """Why a feedback signal or a classification keeps its last value."""

    WARM_UP = "warm_up"
    BETWEEN_BLOCKS = "between_blocks"
    MOTION = "motion"
    UNUSABLE = "unusable"
    NO_VALUE = "no_value"


@dataclass(frozen=True, eq=False)
class Publishable:
    """Anything that goes out as a message. A subclass sets `TYPE`, and adds its fields."""

    TYPE: ClassVar[str]
    true_result: "Publishable | None" = field(default=None, kw_only=True, repr=False)
    """Under sham, the result that this one stands in for. It is recorded, and never published."""

    def to_message(self) -> Message:
        """Return the message, without the fields that are added when it is sent."""
        return {"type": self.TYPE, **self._fields()}

    def _fields(self) -> Message:
        return {name: value for name, value in vars(self).items() if name != "true_result"}


Send = Callable[[Publishable], None]


@dataclass(frozen=True, eq=False)
class Alert(Publishable):
    """Something that the operator should know. docs/troubleshooting.md explains each `code`."""

    TYPE = "alert"
    level: AlertLevel
    code: str
    text: str
    index: int | None = None
    """The volume that it is about, if any."""
    signals: Sequence[str] | None = None
    """The feedback signals that the run loses by it."""
    cause: str | None = None
    """The `text` without how the server carries on, for a command that stops instead."""

    def _fields(self) -> Message:
        fields: Message = {"level": self.level, "code": self.code, "text": self.text}
        if self.index is not None:
            fields["index"] = self.index
        if self.signals is not None:
            fields["signals"] = list(self.signals)
        return fields


Notify = Callable[[Alert], None]
HEAD_ALERTS = ("preprocessing_failed", "model_mismatch")
"""The codes that can say that the head is not found. A later ``head_found`` takes them back."""


@dataclass(frozen=True, eq=False)
class RunStart(Publishable):
    """The announcement of a run. It is the same with sham feedback and without."""

    TYPE = "run_start"
    series: Series
    role: RunRole
    skip: int
    volumes: int | None
    events: Sequence[Event]
    baseline_conditions: Sequence[str]
    contrasts: Sequence[str]
    classes: Sequence[str]
    rois: Sequence[str]
    signals: Sequence[Mapping[str, Any]]

    def _fields(self) -> Message:
        series = self.series
        return {
            "shape": list(series.grid.shape),
            "affine": series.grid.affine.tolist(),
            "voxel_mm": series.grid.voxel_mm.tolist(),
            "tr": series.tr_s,
            "slice_times": None if series.slice_times_s is None else list(series.slice_times_s),
            "series_number": series.number,
            "conditions": list(conditions_of(self.events)),
            "events": [asdict(event) for event in self.events],
            "contrasts": list(self.contrasts),
            "classes": list(self.classes),
            "role": None if self.role is RunRole.TASK else self.role.value,
            "skip": self.skip,
            "volumes": self.volumes,
            "rois": list(self.rois),
            "signals": list(self.signals),
            "baseline_conditions": list(self.baseline_conditions),
        }


@dataclass
class VolumeCounts:
    """How many volumes a run has had, and what became of them."""

    received: int = 0
    skipped: int = 0
    analysed: int = 0
    unusable: int = 0
    missing: int = 0

    @property
    def next_index(self) -> int:
        return self.received + self.missing


@dataclass(frozen=True, eq=False)
class RunEnd(Publishable):
    """The last word on a run."""

    TYPE = "run_end"
    reason: EndReason
    counts: VolumeCounts
    censoring: Censoring

    def _fields(self) -> Message:
        return {
            "reason": self.reason.value,
            **asdict(self.counts),
            "censored": self.censoring.censored,
            "censor_fd_mm": self.censoring.rule.fd_mm,
            "still_s": self.censoring.still_s,
        }


@dataclass(frozen=True, eq=False)
class VolumeQuality(Publishable):
    """Where the head was in a volume, and how good the volume is."""

    TYPE = "volume"
    index: int
    state: VolumeState
    transform: VolumeTransform
    motion: Floats
    """(6,) three translations in millimetres and three rotations in radians."""
    fd_mm: float
    dvars: float
    global_signal: float
    tsnr: float | None

    def _fields(self) -> Message:
        return {
            "index": self.index,
            "matrix": self.transform.matrix.tolist(),
            "motion": self.motion.tolist(),
            "fd": self.fd_mm,
            "dvars": self.dvars,
            "global_signal": self.global_signal,
            "tsnr": self.tsnr,
            "usable": self.state is VolumeState.USABLE,
            "spiked": self.state is VolumeState.SPIKED,
        }


@dataclass(frozen=True, eq=False)
class FeedbackValue(Publishable):
    """One feedback signal as of a volume.

    Every analysed volume has one for each signal. If there is no new value, it repeats the last and
    has a `hold_reason`. docs/feedback.md gives each kind's formula and unit.
    """

    TYPE = "feedback"
    index: int
    name: str
    value: float
    level: float
    """From 0 to 1, for a display."""
    condition: str
    hold_reason: HoldReason | None
    """None if the value is new."""
    baseline: float | None = None
    """The intensity that a percent signal change is taken from."""
    matrix: list[list[float]] | None = None
    """The correlations that a connectivity signal is the mean of."""

    @property
    def held(self) -> bool:
        return self.hold_reason is not None

    def _fields(self) -> Message:
        fields: Message = {"index": self.index, "name": self.name, "value": self.value}
        if self.baseline is not None:
            fields["baseline"] = self.baseline
        if self.matrix is not None:
            fields["matrix"] = self.matrix
        return fields | {
            "level": self.level,
            "condition": self.condition,
            "held": self.held,
            "reason": None if self.hold_reason is None else self.hold_reason.value,
        }


@dataclass(frozen=True, eq=False)
class RoiValues(Publishable):
    """Each ROI's signal as of a volume, by name. It is None for an ROI that has none."""

    TYPE = "roi"
    index: int
    means: Mapping[str, float | None]
    denoised: Mapping[str, float | None]
    """In percent of the fitted constant."""
    held: bool


@dataclass(frozen=True, eq=False)
class Classification(Publishable):
    """A decoder's probability for each class, in one volume.

    If the volume cannot be trusted, it repeats the last that could, and has a `hold_reason`.
    """

    TYPE = "classification"
    index: int
    probabilities: Mapping[str, float]
    lag_s: float
    """The label is what the person was doing this long before the volume's middle."""
    hold_reason: HoldReason | None = None
    """None if the probabilities are new."""

    @property
    def held(self) -> bool:
        return self.hold_reason is not None

    @property
    def label(self) -> str:
        return max(self.probabilities, key=self.probabilities.__getitem__)

    def _fields(self) -> Message:
        return {
            "index": self.index,
            "label": self.label,
            "probabilities": self.probabilities,
            "lag_s": self.lag_s,
            "held": self.held,
            "reason": None if self.hold_reason is None else self.hold_reason.value,
        }


@dataclass(frozen=True, eq=False)
class PluginOutput(Publishable):
    """What a lab's own analysis returned for a volume or, with no `index`, at the run's end."""

    TYPE = "analysis"
    index: int | None
    name: str
    data: Mapping[str, Any]

    def _fields(self) -> Message:
        fields = super()._fields()
        if self.index is None:
            del fields["index"]
        return fields


@dataclass(frozen=True)
class MapSummary:
    """The peak of a z-map, and how many of its voxels are above the threshold."""

    peak_z: float
    peak_mm: list[float]
    active_voxels: int


@dataclass(frozen=True, eq=False)
class Activation(Publishable):
    """The GLM as of a volume, by contrast. One that cannot be estimated yet has None."""

    TYPE = "activation"
    index: int
    contrasts: Mapping[str, MapSummary | None]
    window: Mapping[str, MapSummary | None] | None = None
    """The same over the sliding window, if the study has one."""

    def _fields(self) -> Message:
        fields: Message = {"index": self.index}
        for key, summaries in (("contrasts", self.contrasts), ("window", self.window)):
            if summaries is not None:
                fields[key] = {
                    name: None if summary is None else dict(vars(summary))
                    for name, summary in summaries.items()
                }
        return fields


@dataclass(frozen=True, eq=False)
class AppEvent(Publishable):
    """Something that an app has reported, or a question that the operator puts to one."""

    TYPE = "app_event"
    app: str
    name: str
    data: Any


@dataclass(frozen=True)
class ResultsReady:
    """A notice to the bridges that a volume's feedback has been sent. It is never published.

    Its quality, ROI values and classification have then gone out too, and only maps may follow.

    Attributes
    ----------
    index : int
        The volume.
    pending_signals : frozenset of str
        Any signals that still wait for a plug-in. A further notice follows as they come, and the
        last has none pending.
    """

    index: int
    pending_signals: frozenset[str]


@dataclass(frozen=True, eq=False)
class VolumeResult:
    """All that the pipeline made of one volume: what `Pipeline.step` returns.

    The server does not wait for it, but sends each of its `parts` as soon as that exists.
    """

    index: int
    parts: Sequence[Publishable]
    """In the order in which they were sent."""

    @property
    def quality(self) -> VolumeQuality | None:
        """None if the volume was skipped, or the run is no longer analysed."""
        return next(iter(self.parts_of(VolumeQuality)), None)

    @property
    def classification(self) -> Classification | None:
        return next(iter(self.parts_of(Classification)), None)

    def parts_of(self, kind: type[_Kind]) -> list[_Kind]:
        """Return the parts of one class, such as `FeedbackValue` or `Alert`."""
        return [part for part in self.parts if isinstance(part, kind)]


class SentBefore:
    """The messages that went out before a failure, and must not go out again after it.

    When a volume is analysed a second time, each result is matched with its earlier counterpart.
    """

    def __init__(self) -> None:
        self._counts: Counter[object] = Counter()

    def add(self, message: Message) -> None:
        self._counts[self._key(message)] += 1

    def strike_off(self, result: Publishable) -> bool:
        """Tell whether a result was sent before. Each message answers for only one result."""
        if not self._counts:
            return False
        key = self._key(result.to_message())
        if key not in self._counts:
            return False
        self._counts[key] -= 1
        if self._counts[key] == 0:
            del self._counts[key]
        return True

    @staticmethod
    def _key(message: Message) -> object:
        return message["type"], message.get("index"), message.get("code"), message.get("name")
