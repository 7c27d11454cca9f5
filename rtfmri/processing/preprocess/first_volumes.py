"""Judging by a run's first volumes whether the one that it began with is good."""

from collections import deque

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, Grid, SpatialImage, Volume
from rtfmri.core.results import VolumeState
from rtfmri.processing.preprocess.artefacts import finite_or
from rtfmri.processing.preprocess.brain_size import brain_size
from rtfmri.processing.preprocess.mask import brain_of
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace, PreprocessedVolume
from rtfmri.processing.preprocess.reference import head_similarity

_WATCHED_VOLUMES = 40
"""After that, starting again would lose more than a better reference gains."""
_WATCHED_IF_CONFIRMED = 10
_WITNESSES = 3
"""So many volumes in a row must agree with each other against the reference."""
_PLAINLY_ALIKE = 0.05
"""A change of less than this share of the signal, in every slice, needs no closer look."""
_ALIKE = 0.88
"""The `head_similarity` of two good volumes of one run is above this, even after a large move."""
_CLOSELY_ALIKE = 0.95
"""Below this, a volume is bad if something else shows that the fault lies with it."""
_WORSE_FIT = 0.96
"""As a share of a later volume's similarity to a given reference."""
_TIMES_CLOSER = 2.5
_TIMES_ROUGHER = 1.3
_AS_SHARP = 1.05
"""Up to so many times the roughness within slices, a volume is no sharper than another."""


class StartWatch:
    """Notices that the volume which the analyses began with is a bad one.

    Motion within a volume displaces its slices against each other, and darkens some. No rigid move
    undoes that, so later volumes that agree with each other differ from it. Once any volume has
    agreed with the first, it is also the head that may have changed, so the first must then be the
    more uneven from slice to slice. A given reference settles which side is at fault.

    Parameters
    ----------
    backend : Backend
    space : AnalysisSpace
    first : (Volume, PreprocessedVolume), optional
        The first volume, as received and as realigned to a given reference. By default the
        reference is itself the first volume.

    Attributes
    ----------
    is_confirmed : bool
        Whether a later volume has agreed with the first.
    """

    def __init__(
        self,
        backend: Backend,
        space: AnalysisSpace,
        first: tuple[Volume, PreprocessedVolume] | None = None,
    ) -> None:
        self.is_confirmed = False
        self._backend = backend
        self._space = space
        self._is_the_reference = first is None
        if first is None:
            self._received = space.reference.data
            self._first = backend.upload(self._received)
        else:
            # The caller may fill the volume's array with the next one.
            self._received = finite_or(first[0].data, 0.0)[0].copy("F")
            self._first = first[1].realigned
        self._level = float(backend.moments(self._first)[1].mean()) ** 0.5 or 1.0
        self._unlike: deque[DeviceArray] = deque(maxlen=_WITNESSES)
        """The latest volumes, as far back as all differ from the first."""
        self._seen = 0

    @property
    def is_over(self) -> bool:
        """Whether the first volume will stay, whatever follows."""
        return self._seen >= (_WATCHED_IF_CONFIRMED if self.is_confirmed else _WATCHED_VOLUMES)

    def shows_it_bad(self, volume: Volume, processed: PreprocessedVolume) -> bool:
        """Take the next volume, and tell whether it should replace the first."""
        if self.is_over:
            return False
        self._seen += 1
        if processed.state not in (VolumeState.USABLE, VolumeState.SPIKED):
            self._unlike.clear()
            return False
        backend, realigned = self._backend, processed.realigned
        change = float(backend.moments(realigned, self._first)[1].max()) ** 0.5 / self._level
        if change < _PLAINLY_ALIKE:
            return self._confirm()
        if self.is_confirmed and self._roughness_against(volume) < _TIMES_ROUGHER:
            return self._confirm()
        similarity = self._similarity(self._first, processed, volume)
        if not self._speaks_against_first(similarity, processed, volume):
            return self._confirm()

        self._unlike.append(realigned)
        if len(self._unlike) < _WITNESSES:
            return False
        if self._is_the_reference and self._roughness_against(volume) < 1 / _TIMES_ROUGHER:
            return False
        *earlier, _ = self._unlike
        least = 1 - (1 - similarity) / _TIMES_CLOSER
        return all(self._similarity(each, processed, volume) > least for each in earlier)

    def _speaks_against_first(
        self, similarity: float, processed: PreprocessedVolume, volume: Volume
    ) -> bool:
        """Tell whether a volume with this similarity to the first is a witness against it."""
        if similarity >= _CLOSELY_ALIKE:
            return False
        if self._is_the_reference:
            return similarity < _ALIKE or self._is_striped_against(volume)
        reference = self._backend.upload(self._space.reference.data)
        first_fit = self._similarity(reference, processed, volume, self._first)
        return first_fit < _WORSE_FIT * self._similarity(reference, processed, volume)

    def _is_striped_against(self, volume: Volume) -> bool:
        """Tell whether the first is rougher than a volume across its slices, and only across."""
        if self._roughness_against(volume) < _TIMES_ROUGHER:
            return False
        within = (axis for axis in range(3) if axis != volume.series.slice_axis)
        return all(self._roughness_against(volume, axis) < _AS_SHARP for axis in within)

    def _confirm(self) -> bool:
        self.is_confirmed = True
        self._unlike.clear()
        return False

    def _similarity(
        self,
        other: DeviceArray,
        processed: PreprocessedVolume,
        volume: Volume,
        instead: DeviceArray | None = None,
    ) -> float:
        """Compare `other` with a volume, or with an image `instead` of it, within its slab."""
        backend, reference = self._backend, self._space.reference
        source = volume.series.grid
        slab = Grid(source.shape, np.linalg.solve(processed.transform.matrix, source.affine))
        scanned = reference.grid.within(slab)
        if not self._is_the_reference:
            scanned = scanned & reference.grid.within(self._space.slab)
        return head_similarity(
            backend,
            SpatialImage(backend.download(other), reference.grid),
            brain_of(reference),
            backend.download(processed.realigned if instead is None else instead),
            scanned,
            brain_size(reference).scale,
        )

    def _roughness_against(self, volume: Volume, axis: int | None = None) -> float:
        """Return how many times rougher the first is than a volume, by default across slices."""
        axis = volume.series.slice_axis if axis is None else axis
        theirs = _slice_roughness(finite_or(volume.data, 0.0)[0], axis)
        return _slice_roughness(self._received, axis) / theirs if theirs else 1.0


def _slice_roughness(data: Array3D, axis: int) -> float:
    """Return how far slices depart from the mean of their neighbours, as a share of the signal."""
    slices = data.swapaxes(0, axis)
    if min(slices.shape) < 3:
        return 0.0
    averaged = slices[:, 1:] + slices[:, :-1]  # Within each slice, so that noise counts for less.
    averaged = averaged[:, :, 1:] + averaged[:, :, :-1]
    return float(np.abs(np.diff(averaged, 2, axis=0)).mean() / (np.abs(averaged).mean() or 1))
