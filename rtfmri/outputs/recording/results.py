"""The images that a run has left in its folder."""

import json
import zlib
from functools import cached_property

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import SpatialImage, flat_indices
from rtfmri.core.messages import Message
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.transforms import DisplacementField, read_displacement_field
from rtfmri.outputs.recording.writing import read_written_image
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace


class Results:
    """What is not there is None. A damaged file raises `UserError`."""

    def __init__(self, files: RunFiles) -> None:
        self._files = files

    def image(self, ending: str) -> SpatialImage | None:
        path = self._files[ending]
        try:
            return read_written_image(path) if path.exists() else None
        except (OSError, EOFError, zlib.error) as error:
            raise UserError(f"The recording's {path.name} is damaged: {cause(error)}.") from error

    @cached_property
    def space(self) -> AnalysisSpace | None:
        reference, mask = self.image(layout.REFERENCE), self.image(layout.MASK)
        if reference is None or mask is None:
            return None
        return AnalysisSpace(reference, flat_indices(mask.data > 0), None, reference.grid)

    @cached_property
    def mni(self) -> DisplacementField | None:
        """Where each voxel lies in MNI space, if an alignment was ready when the run ended."""
        return read_displacement_field(self._files[layout.MNI_POINTS])

    def rois(self) -> list[SpatialImage]:
        """Return those that the run used or gave, on its grid, but for the masks of denoising."""
        masks = set(map(layout.roi_ending, self._settings["study"]["denoise"]["masks"]))
        prefix = f"{self._files.name}_"
        endings = [path.name.removeprefix(prefix) for path in self._files.folder.iterdir()]
        endings = [ending for ending in endings if ending not in masks]
        found = (self.image(ending) for ending in endings if ending.endswith(layout.RESULTING_ROIS))
        return [image for image in found if image is not None]

    @cached_property
    def f_contrasts(self) -> set[str]:
        """Those whose negative z-scores mean nothing but a small F."""
        weights = self._settings["contrast_weights"]
        return {name for name, rows in weights.items() if len(rows) > 1}

    @cached_property
    def _settings(self) -> Message:
        return json.loads(self._files[layout.SETTINGS].read_bytes())
