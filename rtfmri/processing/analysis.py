"""What an analysis is: the three calls that the pipeline makes of it, and what it is given."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, Grid, Indices, SpatialImage, unmask
from rtfmri.core.results import Publishable
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace, PreprocessedVolume


@dataclass(frozen=True)
class RunContext:
    """What an analysis is given at the start of a run."""

    config: RunConfig
    backend: Backend
    space: AnalysisSpace
    timeline: Timeline
    """It grows with the run, and has each volume before any analysis does."""

    @property
    def tr_s(self) -> float | None:
        return self.timeline.tr_s

    def voxel_times_s(self) -> Array3D | None:
        """Return when each voxel of the mask is sampled, if the GLM can and should allow for it."""
        backend, space = self.backend, self.space
        if not self.config.glm.slice_timing or space.sample_times is None:
            return None
        mask_indices = backend.upload(space.mask_indices)
        return backend.download(backend.take(space.sample_times, mask_indices))


class MapKey(NamedTuple):
    """Names a z-map: its contrast, and whether it is of the sliding window or the whole run."""

    contrast: str
    window: bool


@dataclass(frozen=True)
class ZMap:
    """A z-score for each voxel of the mask, as of volume `index`. It is never changed."""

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
    """A step that the pipeline runs on each usable volume, such as the classifier or the GLM.

    One object serves one run. Each call gives the results that are to be published. If a call
    raises, the analysis is reported and switched off.
    """

    name: str
    maps: dict[MapKey, ZMap]
    """The latest maps. Other threads read this, so replace it and do not change it."""

    def start(self, context: RunContext) -> Iterable[Publishable]:
        """Prepare, once the reference and mask are known. A second call starts the run afresh."""

    def step(self, volume: PreprocessedVolume) -> Iterable[Publishable]:
        """Take one usable volume. Indices rise, but may leave gaps."""

    def end(self) -> Iterable[Publishable]:
        """Finish the run."""
