"""What the pipeline asks of an analysis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, Grid, Indices, SpatialImage, unmask
from rtfmri.core.messages import Message
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace, PreprocessedVolume


@dataclass(frozen=True)
class RunContext:
    """What stays the same through a run."""

    plan: Plan
    backend: Backend
    space: AnalysisSpace
    tr_s: float | None

    def voxel_times_s(self) -> Array3D | None:
        """Return when each voxel of the mask is sampled, if the GLM can and should allow for it."""
        backend, space = self.backend, self.space
        if not self.plan.study.glm.slice_timing or space.sample_times is None:
            return None
        return backend.download(
            backend.take(space.sample_times, backend.upload(space.mask_indices))
        )


class MapKey(NamedTuple):
    contrast: str
    window: bool


@dataclass(frozen=True)
class ZMap:
    """A z-score for each of the positions `mask_indices`, as of volume `index`. It is never changed."""

    index: int
    grid: Grid
    mask_indices: Indices
    on_device: DeviceArray
    backend: Backend

    @property
    def values(self) -> Array3D:
        return self.backend.download(self.on_device)

    def image(self) -> SpatialImage:
        return SpatialImage(unmask(self.values, self.mask_indices, self.grid), self.grid)


class Analysis(Protocol):
    """One object serves one run. If a call raises, the analysis is reported and switched off."""

    name: str
    maps: dict[MapKey, ZMap]
    """The latest maps. Other threads read this, so replace it and do not change it."""

    def start(self, context: RunContext) -> Iterable[Message]:
        """Prepare, once the reference and mask are known. A second call starts the run afresh."""

    def step(self, frame: PreprocessedVolume) -> Iterable[Message]:
        """Take one usable volume. Indices rise, but may leave gaps."""

    def end(self) -> Iterable[Message]:
        """Finish the run."""
