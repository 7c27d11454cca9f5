"""What the pipeline asks of an analysis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Grid, Image, Indices, Placed, unmask
from rtfmri.core.messages import Message
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.preprocess.preprocessor import Frame, Space


@dataclass(frozen=True)
class Context:
    """What stays the same through a run."""

    plan: Plan
    backend: Backend
    space: Space
    tr_s: float | None

    def voxel_times_s(self) -> Image | None:
        """Return when each voxel of the mask is sampled, if the GLM can and should allow for it."""
        backend, space = self.backend, self.space
        if not self.plan.study.glm.slice_timing or space.sample_times is None:
            return None
        return backend.download(backend.take(space.sample_times, backend.upload(space.flat)))


class MapKey(NamedTuple):
    contrast: str
    window: bool


@dataclass(frozen=True)
class ZMap:
    """A z-score for each of the positions `flat`, as of volume `index`. It is never changed."""

    index: int
    grid: Grid
    flat: Indices
    on_device: DeviceArray
    backend: Backend

    @property
    def values(self) -> Image:
        return self.backend.download(self.on_device)

    def image(self) -> Placed:
        return Placed(unmask(self.values, self.flat, self.grid), self.grid)


class Analysis(Protocol):
    """One object serves one run. If a call raises, the analysis is reported and switched off."""

    name: str
    maps: dict[MapKey, ZMap]
    """The latest maps. Other threads read this, so replace it and do not change it."""

    def start(self, context: Context) -> Iterable[Message]:
        """Prepare, once the reference and mask are known. A second call starts the run afresh."""

    def step(self, frame: Frame) -> Iterable[Message]:
        """Take one usable volume. Indices rise, but may leave gaps."""

    def end(self) -> Iterable[Message]:
        """Finish the run."""
