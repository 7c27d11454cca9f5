"""Recording one run as it arrives: its volumes, messages, table of confounds and results."""

import os
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path

import numpy as np

from rtfmri.core.image import Array3D, Series, SpatialImage, Volume
from rtfmri.core.messages import Message
from rtfmri.core.model import Model, model_bytes
from rtfmri.inputs.study.provenance import stamp_of
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.writing import (
    GrowingNifti,
    read_volume,
    reopen,
    timing_fields,
    write_all,
    write_atomically,
    write_image,
    write_json,
)
from rtfmri.processing.analysis import MapKey

_SYNC_EVERY_S = 2.0
_CONFOUND_COLUMNS = (*layout.MOTION_COLUMNS, "framewise_displacement", "dvars", "global_signal")


class Recorder:
    """Writes one run to its folder as it arrives: volumes, messages, confounds and results.

    Every write reaches the operating system at once, so killing the server loses nothing. A thread
    of its own syncs to the disk, against a power cut. Methods raise `OSError`.

    Parameters
    ----------
    files : RunFiles
        The run's folder, which must exist, and its name.
    series : Series
        Its grid and timing.
    past : Recording, optional
        What a killed server had recorded of this run. The recording goes on from there.
    """

    def __init__(self, files: RunFiles, series: Series, past: Recording | None = None) -> None:
        self.files = files
        self._series = series
        self._table = ConfoundsTable()
        self._true_messages: FileIO | None = None
        self._missing: set[int] = set()
        self._late: set[int] = set()
        self._true_bytes_kept = 0
        bytes_kept = 0
        count = 0
        rows = []
        if past is not None:
            count = past.count
            self._missing = {index for index in past.missing if index < count}
            self._late = set(past.late)
            self._true_bytes_kept = _size_bytes(past.true_lines)
            bytes_kept = _size_bytes(past.lines)
            rows = [self._confound_rows(message) for message in past.messages]
        with ExitStack() as opened:
            self._bold = GrowingNifti(files[layout.BOLD], series.grid, series.tr_s, count)
            opened.enter_context(self._bold.file)
            self._messages = opened.enter_context(reopen(files[layout.MESSAGES], bytes_kept))
            self._confounds = opened.enter_context(reopen(files[layout.CONFOUNDS], 0))
            write_all(self._confounds, "".join([self._table.header, *rows]).encode())
            self._write_sidecar()
            self._opened = opened.pop_all()
        self._sync_error: OSError | None = None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_syncing, name="sync", daemon=True)
        self._syncer.start()

    @property
    def count(self) -> int:
        """One more than the highest index stored."""
        return self._bold.count

    def add_volume(self, volume: Volume) -> None:
        """Store a volume: the next one, one that comes late, or a new version of one."""
        # In this order, a crash never leaves zeros that pass for a volume.
        if passed_over := range(self._bold.count, volume.index):
            self._missing.update(passed_over)
            self._write_sidecar()
        self._bold.write(volume.index, volume.data)
        if volume.index in self._missing:
            self._missing.remove(volume.index)
            self._late.add(volume.index)
            self._write_sidecar()
        if error := self._sync_error:
            self._sync_error = None
            raise error

    def recall(self, index: int) -> Array3D | None:
        """Read a volume back, or return None if it was not stored."""
        if index >= self._bold.count or index in self._missing:
            return None
        with suppress(OSError):
            return read_volume(self._bold.file, self._series.grid, index)
        return None

    def add_message(self, message: Message, encoded: bytes) -> None:
        """Store a message as it was `encoded` for sending, and any row of confounds from it."""
        if message["type"] == "run_end":  # Once that is recorded, nothing may be left to do.
            write_all(self._confounds, self._table.pad(self._bold.count).encode())
        _add_line(self._messages, encoded)
        write_all(self._confounds, self._confound_rows(message).encode())

    def add_true_message(self, encoded: bytes) -> None:
        """Store the result that a sham message is about to stand in for."""
        if self._true_messages is None:
            path = self.files[layout.TRUE_MESSAGES]
            self._true_messages = self._opened.enter_context(reopen(path, self._true_bytes_kept))
        _add_line(self._true_messages, encoded)

    def add_results(
        self, reference: SpatialImage, mask: SpatialImage, maps: Mapping[MapKey, SpatialImage]
    ) -> None:
        """Store the reference, the mask and the final z-maps."""
        write_image(self.files[layout.REFERENCE], reference)
        stamp = stamp_of(self.files.name, reference)
        write_image(self.files[layout.MASK], mask, np.uint8, stamp=stamp)
        for key, image in maps.items():
            write_image(self.files[layout.z_map_ending(*key)], image, intent="z score", stamp=stamp)

    def add_rois(self, rois: Mapping[str, SpatialImage], reference: SpatialImage) -> None:
        """Store the ROIs as the run used them, on its reference."""
        stamp = stamp_of(self.files.name, reference)
        for name, image in rois.items():
            write_image(self.files[layout.roi_ending(name)], image, stamp=stamp)

    def add_mni_points(self, source: Path) -> None:
        """Copy the transform of an alignment, so that the recording needs no other folder."""
        with suppress(FileNotFoundError):  # Someone has tidied it away.
            write_atomically(self.files[layout.MNI_POINTS], source.read_bytes())

    def add_model(self, model: Model, report: str) -> None:
        """Store the model that was trained at the end of this run, and its report."""
        write_atomically(self.files[layout.MODEL], model_bytes(model))
        write_atomically(self.files[layout.CALIBRATION], report.encode())

    def close(self) -> None:
        """Sync the files to the disk, and close them."""
        self._closing.set()
        self._syncer.join()
        with self._opened:
            self._sync()

    def _confound_rows(self, message: Message) -> str:
        return self._table.row(message) if message["type"] == "volume" else ""

    def _write_sidecar(self) -> None:
        fields = timing_fields(self._series)
        if self._series.number is not None:
            fields["SeriesNumber"] = self._series.number
        fields |= {"MissingVolumes": sorted(self._missing), "LateVolumes": sorted(self._late)}
        write_json(self.files[layout.SIDECAR], fields)

    def _sync(self) -> None:
        for file in (self._bold.file, self._messages, self._confounds, self._true_messages):
            if file is not None:
                os.fsync(file)

    def _keep_syncing(self) -> None:
        while not self._closing.wait(_SYNC_EVERY_S):
            try:
                self._sync()
            except OSError as error:
                self._sync_error = error


class ConfoundsTable:
    """Formats the table of motion and quality, with fMRIPrep's column names.

    It has a row for each volume of the recorded series, with ``n/a`` where nothing was measured.
    """

    header = "\t".join(_CONFOUND_COLUMNS) + "\n"
    _empty_row = "\t".join(["n/a"] * len(_CONFOUND_COLUMNS)) + "\n"

    def __init__(self) -> None:
        self._row_count = 0
        self._has_values = False

    def pad(self, count: int) -> str:
        """Return the empty rows that bring the table up to `count` rows."""
        missing = max(count - self._row_count, 0)
        self._row_count += missing
        return self._empty_row * missing

    def row(self, volume: Message) -> str:
        """Return the row of a ``volume`` message, after empty rows for any volumes without one."""
        if not (volume["usable"] or volume["spiked"]):
            return self.pad(volume["index"] + 1)
        # FD and DVARS compare a volume with the one before, which the first lacks.
        changes = [volume["fd"], volume["dvars"]] if self._has_values else ["n/a", "n/a"]
        cells = [*volume["motion"], *changes, volume["global_signal"]]
        text = self.pad(volume["index"]) + "\t".join(map(str, cells)) + "\n"
        self._row_count += 1
        self._has_values = True
        return text


def _add_line(file: FileIO, line: bytes) -> None:
    end = file.tell()
    try:
        write_all(file, line + b"\n")
    except OSError:
        file.truncate(file.seek(end))  # Leave no half line.
        raise


def _size_bytes(lines: list[bytes]) -> int:
    return sum(len(line) + 1 for line in lines)
