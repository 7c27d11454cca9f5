"""Finding the head of a given reference, or of a model, in the volumes of a run.

`HeadFinder` looks for one reference in one volume. `HeadSearch` goes on looking through a run, and
decides what the run is realigned to in the meantime.
"""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from functools import cached_property

import numpy as np

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import (
    Array3D,
    Floats,
    Grid,
    Mask,
    SpatialImage,
    Volume,
    flat_indices,
    inverse,
    transform,
)
from rtfmri.core.results import Alert, RunRole
from rtfmri.core.transforms import VolumeTransform
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.processing.preprocess.artefacts import finite_or
from rtfmri.processing.preprocess.brain_size import brain_size
from rtfmri.processing.preprocess.mask import brain_mask, brain_of
from rtfmri.processing.preprocess.motion import MotionEstimate, MotionEstimator, check_size
from rtfmri.processing.preprocess.reference import SAME_HEAD, head_similarity, like_run
from rtfmri.processing.preprocess.reslicing import reslice
from rtfmri.processing.preprocess.transforms import nearest_rotation

PROOF_VOLUMES = 3
"""So many volumes in a row that disagree with a reference show that it is no accident."""
_SURE_AGREEMENT = 0.9
"""No wrong position fits this well, so no other start need be tried."""
_SURE_SIMILARITY = 0.65
"""Two heads can pass `SAME_HEAD` in smooth images. Below this, the edges must be near too."""
_SURE_SIMILARITY_LATE = 0.7
"""The same after the first volumes, since many tries must not let a stranger in by chance."""
_NEAR_EDGES = 0.92
_SAME_EDGES = 0.97
"""An agreement of phases that only the same head reaches. It holds where the contrast differs."""
_SAME_PLACE_MM = 2.0

_UNREGISTERED = (
    "The reference cannot be matched to this run. "
    "It must be an EPI volume of the same head, with the slab in about the same place."
)
_OTHER_HEAD = (
    "The run does not match its reference, on which any ROIs lie: it shows another head or a very "
    "unlike image, the person keeps moving, or motion has spoilt the reference itself. For another "
    "person or slab, start the server again with their own reference and ROIs. If the reference "
    "shows stripes from the side, give a still volume in its place, and check the ROIs on that. If "
    "the reference is meant as a template, set preprocess.same_head = false."
)
_MODEL_MISMATCH = (
    "The model does not fit this run: it was made for another head, or for a very different slab "
    "or sequence, motion has spoilt its reference, or the person keeps moving."
)


class HeadCheck(Enum):
    """What shows that a volume has the reference's head."""

    NONE = auto()
    """It need only register."""
    DETAIL = auto()
    """The fine detail is alike, which takes a like contrast too, as a model does."""
    DETAIL_OR_EDGES = auto()
    """The detail is very alike, or the edges coincide, as those of a single-band reference do."""


class HeadFinder:
    """Finds where a reference's head lies in a volume, however far the head or slab has moved.

    Parameters
    ----------
    backend : Backend
    reference : SpatialImage
    source : Grid
        That of the volumes.
    check : HeadCheck
    affine : bool
        Whether to fit twelve parameters, in place of six.
    to_scale : bool
        Whether the detail that is compared is finer in a small brain.

    Attributes
    ----------
    reference : SpatialImage
        With the run's axes and voxel size.
    """

    def __init__(
        self,
        backend: Backend,
        reference: SpatialImage,
        source: Grid,
        check: HeadCheck,
        *,
        affine: bool = False,
        to_scale: bool = True,
    ) -> None:
        self.reference = like_run(reference, source)
        self._backend = backend
        self._source = source
        self._check = check
        self._affine = affine
        self._to_scale = to_scale
        check_size(np.minimum(self.reference.grid.shape, source.shape))

    @cached_property
    def _motion(self) -> MotionEstimator:
        """Made only when needed, since a reference beside a model is seldom searched for."""
        return MotionEstimator(self._backend, self.reference, self._source, affine=self._affine)

    @cached_property
    def _brain(self) -> Mask:
        return brain_of(self.reference)

    @cached_property
    def _centre_mm(self) -> Floats:
        return self.reference.grid.world(flat_indices(self._brain)).mean(axis=1)

    def find(self, data: Array3D) -> Floats | None:
        """Search thoroughly. Return the matrix from the reference's world to the volume's."""
        image = self._backend.upload(data)
        best = self._motion.estimate(image, np.eye(4))
        if best.agreement < _SURE_AGREEMENT:
            others = [self._motion.estimate(image, start) for start in self._centred_starts(data)]
            best = max([best, *others], key=lambda estimate: estimate.agreement)
        sure = SAME_HEAD if self._check is HeadCheck.DETAIL else _SURE_SIMILARITY
        return best.matrix if self._is_the_head(data, best, sure) else None

    def find_quickly(self, data: Array3D) -> Floats | None:
        """Do as `find` does, but in few steps and more strictly, to be called on every volume."""
        image = self._backend.upload(data)
        rough = self._motion.estimate_roughly(image, [np.eye(4), *self._centred_starts(data)])
        if not self._is_the_head(data, rough, _SURE_SIMILARITY_LATE):
            return None
        return self._motion.estimate(image, rough.matrix).matrix

    def _centred_starts(self, data: Array3D) -> list[Floats]:
        """Return moves of one brain's centre to the other's: unturned, and turned with the slab."""
        source, grid = self._source, self.reference.grid
        brain = brain_mask(data)
        if not brain.any() or not self._brain.any():
            return []
        here = source.world(flat_indices(brain)).mean(axis=1)
        same_slab = np.eye(4)
        same_slab[:3, :3] = nearest_rotation(
            (source.affine[:3, :3] / source.voxel_mm) @ (grid.affine[:3, :3] / grid.voxel_mm).T
        )
        starts = [np.eye(4), same_slab]
        for start in starts:
            start[:3, 3] = here - start[:3, :3] @ self._centre_mm
        return starts

    def _is_the_head(self, data: Array3D, estimate: MotionEstimate, sure: float) -> bool:
        if not estimate.found or self._check is HeadCheck.NONE:
            return estimate.found
        any_contrast = self._check is HeadCheck.DETAIL_OR_EDGES and not self._motion.in_plane_only
        if any_contrast and estimate.agreement >= _SAME_EDGES:
            return True
        least = SAME_HEAD if estimate.agreement >= _NEAR_EDGES else sure
        return self._similarity(data, estimate.matrix) >= least

    def _similarity(self, data: Array3D, matrix: Floats) -> float:
        backend, source, grid = self._backend, self._source, self.reference.grid
        aligned = reslice(backend, backend.upload(data), source, VolumeTransform(matrix), grid)
        scanned = grid.within(Grid(source.shape, np.linalg.solve(matrix, source.affine)))
        scale = brain_size(self.reference).scale if self._to_scale else 1.0
        return head_similarity(
            backend, self.reference, self._brain, backend.download(aligned), scanned, scale
        )


class Target(IntEnum):
    """What a run is realigned to, from the least wanted to the most."""

    NOTHING = auto()
    OWN_VOLUME = auto()
    REFERENCE = auto()
    MODEL = auto()


@dataclass(frozen=True)
class Match:
    """What to realign to from this volume on, and the matrix from its world to the volume's."""

    target: Target
    reference: SpatialImage | None = None
    matrix: Floats | None = None


class HeadSearch:
    """Looks for the head of a run's model and reference, volume by volume, until it is found.

    Without its reference's head a run is not analysed. Without its model's it is, but for the
    classifier and for ROIs that lie on the model's reference.

    Attributes
    ----------
    target : Target
        What the run is realigned to so far.
    """

    def __init__(self, config: RunConfig, backend: Backend, source: Grid) -> None:
        self.target = Target.NOTHING
        self._alerts: list[Alert] = []
        self._config = config
        self._tries = 0
        self._has_failed = False
        settings, model, reference = config.preprocess, config.model, config.reference
        self._keeps_trying = settings.recover_start
        self._checks_reference = settings.same_head or (config.same_head and not self._keeps_trying)
        is_the_models = bool(model and reference and _is_made_from(model.reference, reference))
        self._needs_both = settings.same_head and reference is not None and not is_the_models

        self._model_finder = self._reference_finder = None
        if reference is not None:
            check = HeadCheck.DETAIL_OR_EDGES if settings.same_head else HeadCheck.DETAIL
            self._reference_finder = HeadFinder(
                backend,
                reference,
                source,
                check if self._checks_reference else HeadCheck.NONE,
                affine=config.preprocess.motion == "affine",
                to_scale=self._keeps_trying,
            )
        if model is not None:
            on_template = is_the_models and self._keeps_trying and not settings.same_head
            self._model_finder = HeadFinder(
                backend,
                model.reference,
                source,
                HeadCheck.NONE if on_template else HeadCheck.DETAIL,
                affine=config.motion_model == "affine",
                to_scale=self._keeps_trying,
            )

    @property
    def is_complete(self) -> bool:
        """Whether the run is realigned to what it should be."""
        if self._model_finder is not None:
            return self.target is Target.MODEL
        return self.target is not Target.NOTHING

    @property
    def goes_on(self) -> bool:
        """Whether `look` is to be called with the next volume."""
        return not self.is_complete and (self._keeps_trying or self._tries < PROOF_VOLUMES)

    @property
    def has_failed(self) -> bool:
        """Whether an error has said that the head is not found, and it still is not."""
        return self._has_failed and not self.is_complete

    @property
    def rois_fit(self) -> bool:
        """Whether the run is realigned to the image that its ROIs lie on."""
        on_own_volume = self.target is Target.OWN_VOLUME and not self.is_complete
        return not (on_own_volume and self._keeps_trying and self._config.rois)

    def look(self, volume: Volume) -> Match | None:
        """Try one more volume. Return what to realign to, if that is better than so far."""
        self._tries += 1
        match = self._best_match(volume)
        if match.target <= self.target:
            if self._tries == PROOF_VOLUMES:
                self._report_failure(volume.index)
            return None
        self.target = match.target
        if self._has_failed:
            text = f"The head is found at volume {volume.index}. The analysis starts from there."
            self._alerts.append(Alert("info", "head_found", text, volume.index))
        if not self.is_complete:
            self._report_failure(volume.index)
        return match

    def end(self) -> None:
        """Report a failure in a run that was too short to have proved it."""
        if self._tries and not self.is_complete and not self._has_failed:
            self._report_failure(None)

    def take_alerts(self) -> list[Alert]:
        """Return what there is to say, once."""
        alerts, self._alerts = self._alerts, []
        return alerts

    def _best_match(self, volume: Volume) -> Match:
        model_finder, reference_finder = self._model_finder, self._reference_finder
        if model_finder is None and reference_finder is None:
            return Match(Target.OWN_VOLUME)
        data = finite_or(volume.data, 0.0)[0]
        find = HeadFinder.find if self._tries <= PROOF_VOLUMES else HeadFinder.find_quickly
        on_model = None
        if model_finder is not None:
            on_model = find(model_finder, data)
            if on_model is None and self._tries < PROOF_VOLUMES:
                return Match(Target.NOTHING)
            if on_model is not None and not self._needs_both:
                return Match(Target.MODEL, model_finder.reference, on_model)
            if on_model is None and self.target is Target.REFERENCE:
                return Match(Target.NOTHING)

        on_reference = None if reference_finder is None else find(reference_finder, data)
        if reference_finder is not None and on_reference is not None:
            if model_finder is None or on_model is None:
                return Match(Target.REFERENCE, reference_finder.reference, on_reference)
            self._compare_places(model_finder.reference, inverse(on_reference) @ on_model)
            return Match(Target.MODEL, model_finder.reference, on_model)
        if model_finder is None or on_model is not None:
            return Match(Target.NOTHING)
        # What a localizer or a calibration makes must not be mixed with another head's reference.
        only_maps = self._keeps_trying and self._config.role is RunRole.TASK
        return Match(Target.OWN_VOLUME if reference_finder is None or only_maps else Target.NOTHING)

    def _compare_places(self, model_reference: SpatialImage, to_reference: Floats) -> None:
        """Warn if ROIs or a mask that were made on the reference lie elsewhere on the model's."""
        config = self._config
        if not (config.rois or config.search_masks or config.mask):
            return
        points = model_reference.grid.world(flat_indices(brain_of(model_reference)))
        apart_mm = np.linalg.norm(transform(to_reference, points) - points, axis=0).mean()
        if apart_mm > _SAME_PLACE_MM:
            text = (
                f"The head lies {apart_mm:.0f} mm apart in preprocess.reference and in the model's "
                "reference, which is the one used. ROIs and a mask that were made on the former "
                "are off by as much. Calibrate with that reference, or make them on the model's."
            )
            self._alerts.append(Alert("warning", "references_differ", text))

    def _report_failure(self, index: int | None) -> None:
        self._has_failed = True
        only_the_model = self._model_finder is not None and self._reference_finder is None
        if self.target is Target.NOTHING and not only_the_model:
            cause = _OTHER_HEAD if self._checks_reference else _UNREGISTERED
            if not self._keeps_trying and index is not None:
                raise UserError(cause)
            text = f"{cause} Until it matches, the run is recorded but not analysed."
            self._alerts.append(Alert("error", "preprocessing_failed", text, index, cause=cause))
            return

        lost, signals = "Nothing is classified", None
        if not self.rois_fit:
            lost += ", and the ROIs give no feedback"
            signals = [name for name, signal in self._config.signals.items() if not signal.plugin]
        until = " until it fits" if self._keeps_trying else ""
        text = f"{_MODEL_MISMATCH} {lost}{until}. Choose this person's model, or calibrate again."
        if self.target is Target.OWN_VOLUME and self._reference_finder is not None:
            text += " The reference does not match either. For a template, set "
            text += "preprocess.same_head = false."
        self._alerts.append(Alert("error", "model_mismatch", text, index, signals))


def _is_made_from(model_reference: SpatialImage, given: SpatialImage) -> bool:
    """Tell whether a model was trained on runs that were realigned to a given reference."""
    fitted = like_run(given, model_reference.grid)
    if not fitted.grid.matches(model_reference.grid):
        return False
    # Resampling it a second time rounds otherwise.
    return bool(np.abs(fitted.data - model_reference.data).max() <= 1e-3 * fitted.data.max())
