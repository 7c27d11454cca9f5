"""Recording one run as it arrives."""

import os
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from io import FileIO

import numpy as np

from rtfmri.messages import Message
from rtfmri.model.file import model_bytes
from rtfmri.model.parts import Model
from rtfmri.recording import layout
from rtfmri.recording.confounds import ConfoundsTable
from rtfmri.recording.layout import RunFiles
from rtfmri.recording.writing import (
    GrowingNifti,
    write_all,
    write_atomically,
    write_image,
    write_json,
)
from rtfmri.volume import Placed, Series, Volume

_SYNC_EVERY_S = 2.0


class Recorder:
    """Every write reaches the operating system at once, so killing the server loses nothing.

    A thread of its own syncs to the disk, against a power cut. Methods raise `OSError`.
    """

    def __init__(self, files: RunFiles, series: Series) -> None:
        self.files = files
        self._series = series
        self._missing: set[int] = set()
        self._late: set[int] = set()
        self._table = ConfoundsTable()
        with ExitStack() as opened:
            self._bold = GrowingNifti(files[layout.BOLD], series.grid, series.tr_s)
            opened.enter_context(self._bold.file)
            self._messages = opened.enter_context(FileIO(files[layout.MESSAGES], "x"))
            self._confounds = opened.enter_context(FileIO(files[layout.CONFOUNDS], "x"))
            write_all(self._confounds, self._table.header.encode())
            self._write_sidecar()
            self._opened = opened.pop_all()
        self._sync_error: OSError | None = None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_syncing, name="sync", daemon=True)
        self._syncer.start()

    def add_volume(self, volume: Volume) -> None:
        """Store a volume: the next one, one that comes late, or a new version of one."""
        passed_over = range(self._bold.count, volume.index)
        late = volume.index in self._missing
        self._bold.write(volume.index, volume.data)
        if passed_over or late:
            self._missing.update(passed_over)
            if late:
                self._missing.remove(volume.index)
                self._late.add(volume.index)
            self._write_sidecar()
        if error := self._sync_error:
            self._sync_error = None
            raise error

    def add_message(self, message: Message, encoded: bytes) -> None:
        end = self._messages.tell()
        try:
            write_all(self._messages, encoded + b"\n")
        except OSError:
            self._messages.truncate(self._messages.seek(end))  # Leave no half line.
            raise
        if message["type"] == "volume":
            write_all(self._confounds, self._table.row(message).encode())

    def add_results(
        self, reference: Placed, mask: Placed, maps: Mapping[tuple[str, bool], Placed]
    ) -> None:
        """Store the final images. Maps are keyed by contrast, and by whether of the window."""
        write_image(self.files[layout.REFERENCE], reference)
        write_image(self.files[layout.MASK], mask, np.uint8)
        for key, image in maps.items():
            write_image(self.files[layout.z_map_ending(*key)], image, z=True)

    def add_model(self, model: Model, report: str) -> None:
        """Store the model that was trained at the end of this run, and its report."""
        write_atomically(self.files[layout.MODEL], model_bytes(model))
        write_atomically(self.files[layout.CALIBRATION], report.encode())

    def close(self) -> None:
        self._closing.set()
        self._syncer.join()
        with self._opened:
            write_all(self._confounds, self._table.pad(self._bold.count).encode())
            self._sync()

    def _write_sidecar(self) -> None:
        series = self._series
        fields = {
            "RepetitionTime": series.tr_s,
            "SliceTiming": series.slice_times_s,
            "SliceEncodingDirection": series.slice_times_s and "ijk"[series.slice_axis],
            "SeriesNumber": series.number,
            "MissingVolumes": sorted(self._missing),
            "LateVolumes": sorted(self._late),
        }
        known = {name: value for name, value in fields.items() if value is not None}
        write_json(self.files[layout.SIDECAR], known)

    def _sync(self) -> None:
        for file in (self._bold.file, self._messages, self._confounds):
            os.fsync(file)

    def _keep_syncing(self) -> None:
        while not self._closing.wait(_SYNC_EVERY_S):
            try:
                self._sync()
            except OSError as error:
                self._sync_error = error
