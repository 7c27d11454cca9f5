"""A recording's 4D file and its sidecar, which catch up after a disk has failed."""

from contextlib import suppress
from io import FileIO

import numpy as np

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.writing import (
    GrowingNifti,
    is_at,
    is_there,
    read_volume,
    timing_fields,
    volumes_in,
    write_json,
)


class RecordedImage:
    """The volumes of a run on disk, each at its index, with the sidecar that says which are absent.

    `add` only queues a volume. `flush` writes the queue, and raises `OSError` if it cannot; the
    rest then waits for the next `flush`.

    Parameters
    ----------
    files : RunFiles
        Where they go. They are opened by the first `flush`.
    series : Series
        The grid and timing.
    past : Recording, optional
        What a killed server had recorded. The file goes on from there.

    Attributes
    ----------
    count : int
        One more than the highest index that has been added.
    lost : set of int
        The volumes that came and could not be kept. They are zeros in the file.
    """

    def __init__(self, files: RunFiles, series: Series, past: Recording | None = None) -> None:
        self.count = past.count if past else 0
        self.lost = set(past.unsaved) if past else set()
        self._files = files
        self._series = series
        self._count_at_start = self.count
        self._missing = {index for index in past.missing if index < self.count} if past else set()
        self._late = set(past.late) if past else set()
        self._sidecar_is_due = True
        self._bold: GrowingNifti | None = None
        self._waiting: dict[int, Array3D | None] = {}
        """In order of arrival. None stands for a volume that there was no memory to keep."""
        self.waiting_bytes = 0
        self._copy: GrowingNifti | None = None
        """The file that is to take the place of one that has been deleted or moved."""
        self._copied = 0

    @property
    def file(self) -> FileIO | None:
        return self._bold.file if self._bold else None

    @property
    def is_behind(self) -> bool:
        """Whether anything is still to be written."""
        is_settled = self._bold is not None and self._copy is None
        return bool(self._waiting) or self._sidecar_is_due or not is_settled

    @property
    def unsaved(self) -> set[int]:
        """The volumes that came and are not in the file, or not yet."""
        not_copied = range(self._copied, self.count) if self._copy else ()
        return self.lost | set(self._waiting) | (set(not_copied) - self._missing)

    @property
    def has_moved(self) -> bool:
        """Whether the image that is being written, or its sidecar, is no longer at its path."""
        bold = self._copy or self._bold
        if bold is not None and not is_at(bold.file, self._files[layout.BOLD]):
            return True
        return not self._sidecar_is_due and not is_there(self._files[layout.SIDECAR])

    def add(self, volume: Volume) -> None:
        """Queue a volume: the next one, one that comes late, or a new version of one."""
        self.count = max(self.count, volume.index + 1)
        self._set_waiting(volume.index, volume.data)

    def give_up(self, index: int) -> None:
        """Free the memory of a volume, if it is still waiting."""
        if index in self._waiting:
            self._set_waiting(index, None)

    def recall(self, index: int) -> Array3D | None:
        """Return a volume, from memory or from the file, or None if it is in neither."""
        if index in self._waiting:
            return self._waiting[index]
        if self._bold is None or index >= self._bold.count or index in self._missing:
            return None
        with suppress(OSError):
            return read_volume(self._bold.file, self._series.grid, index)
        return None

    def flush(self, most_volumes: int) -> None:
        """Write the oldest volumes that wait."""
        if self._bold is None:
            self._bold = self._open(self._count_at_start)
        self._write_sidecar_if_due()
        for _ in range(min(most_volumes, len(self._waiting))):
            index, image = next(iter(self._waiting.items()))
            self._write(self._bold, index, image)
            self._set_waiting(index, None)
            del self._waiting[index]

    def start_again(self, files: RunFiles) -> None:
        """Begin to save all volumes again, from the file that is open. `copy` goes on with that."""
        self._files = files
        self._sidecar_is_due = True
        if self._bold is None:
            return
        if self._copy is not None:
            with suppress(OSError):
                self._copy.file.close()
            self._copy = None
        if is_at(self._bold.file, files[layout.BOLD]):
            return
        # A disk that has come back may have volumes that can no longer be read from the open file.
        self._copy = self._open(min(volumes_in(files[layout.BOLD]), self._bold.count))
        self._copied = 0

    def copy(self, most_volumes: int) -> None:
        """Go on with what `start_again` began. Until it is done, `flush` writes to the old file."""
        old, new = self._bold, self._copy
        if old is None or new is None:
            return
        for index in range(self._copied, min(self._copied + most_volumes, old.count)):
            self._copy_volume(old, new, index)
            self._copied += 1
        if self._copied == old.count:
            self._bold, self._copy = new, None
            with suppress(OSError):
                old.file.close()

    def close(self) -> None:
        for bold in (self._copy, self._bold):
            if bold is not None:
                bold.file.close()

    def _open(self, count: int) -> GrowingNifti:
        return GrowingNifti(self._files[layout.BOLD], self._series.grid, self._series.tr_s, count)

    def _set_waiting(self, index: int, image: Array3D | None) -> None:
        if (earlier := self._waiting.get(index)) is not None:
            self.waiting_bytes -= earlier.nbytes
        if image is not None:
            self.waiting_bytes += image.nbytes
        self._waiting[index] = image

    def _write(self, bold: GrowingNifti, index: int, image: Array3D | None) -> None:
        # In this order, a crash never leaves zeros that pass for a volume.
        if passed_over := range(bold.count, index):
            self._missing.update(passed_over)
            self._sidecar_is_due = True
        if image is None:
            self._note_lost(index)
        self._write_sidecar_if_due()
        self._copied = min(self._copied, index)
        bold.write(index, self._zeros() if image is None else image)
        if image is not None and index in self._missing:
            if index not in self.lost:
                self._late.add(index)
            self._note_found(index)
            self._write_sidecar_if_due()

    def _copy_volume(self, old: GrowingNifti, new: GrowingNifti, index: int) -> None:
        image = None
        if index not in self.lost:
            with suppress(OSError):
                image = read_volume(old.file, self._series.grid, index)
        if image is not None:
            new.write(index, image)
        elif index < new.count and read_volume(new.file, self._series.grid, index).any():
            self._note_found(index)
        else:
            if index not in self._missing:
                self._note_lost(index)
            new.write(index, self._zeros())

    def _note_lost(self, index: int) -> None:
        self.lost.add(index)
        self._missing.add(index)
        self._sidecar_is_due = True

    def _note_found(self, index: int) -> None:
        self.lost.discard(index)
        self._missing.discard(index)
        self._sidecar_is_due = True

    def _zeros(self) -> Array3D:
        return np.zeros(self._series.grid.shape, np.float32, order="F")

    def _write_sidecar_if_due(self) -> None:
        if not self._sidecar_is_due:
            return
        fields = timing_fields(self._series)
        if self._series.number is not None:
            fields["SeriesNumber"] = self._series.number
        fields |= {"MissingVolumes": sorted(self._missing), "LateVolumes": sorted(self._late)}
        if self.lost:
            fields["UnsavedVolumes"] = sorted(self.lost)
        write_json(self._files[layout.SIDECAR], fields)
        self._sidecar_is_due = False
