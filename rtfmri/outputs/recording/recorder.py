"""Recording one run as it arrives: its volumes, messages, table of confounds and results."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

from rtfmri.core.image import Array3D, Series, SpatialImage, Volume
from rtfmri.core.limits import MAX_UNSAVED_MESSAGE_BYTES, MAX_UNSAVED_VOLUME_BYTES
from rtfmri.core.messages import Message
from rtfmri.core.model import Model, model_bytes
from rtfmri.inputs.study.provenance import stamp_of
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.image_file import RecordedImage
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.line_file import LineFile
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.writing import image_bytes, is_there, write_atomically
from rtfmri.processing.analysis import MapKey

_SYNC_EVERY_S = 2.0
_CATCH_UP_BYTES = 2**22
"""How much of the image is caught up on at a time. A volume that comes meanwhile waits for that."""
_CONFOUND_COLUMNS = (*layout.MOTION_COLUMNS, "framewise_displacement", "dvars", "global_signal")

FileWriter = Callable[[RunFiles], object]


class Recorder:
    """Writes one run to its folder as it arrives: volumes, messages, confounds and results.

    Every write reaches the operating system at once, so killing the server loses nothing. A thread
    of its own syncs to the disk, against a power cut.

    A method that cannot write raises `OSError`, and keeps what it was given. `catch_up` writes that
    later, and saves everything again if the folder has gone. `Storage` calls it.

    Parameters
    ----------
    files : RunFiles
        The run's folder and its name.
    series : Series
        Its grid and timing.
    past : Recording, optional
        What a killed server had recorded of this run. The recording goes on from there.
    has_folder : bool
        False if the folder could not be made. Nothing is written until `catch_up` has made it.

    Attributes
    ----------
    other_runs : list of Recorder
        Earlier runs that wait for the disk too, and so share the limits on memory.
    lost_seqs : list of int
        The numbers of the messages that there was no memory to keep.
    failed_to_sync : bool
        Whether the disk has reported an error about something that it had accepted.
    """

    def __init__(
        self,
        files: RunFiles,
        series: Series,
        past: Recording | None = None,
        has_folder: bool = True,
    ) -> None:
        self.files = files
        self.other_runs: list[Recorder] = []
        self.lost_seqs: list[int] = []
        self.failed_to_sync = False
        self._has_folder = has_folder
        self._image = RecordedImage(files, series, past)
        volume_bytes = 4 * int(np.prod(series.grid.shape))
        self._catch_up_volumes = max(_CATCH_UP_BYTES // volume_bytes, 1)
        self._table = ConfoundsTable()
        self._messages = LineFile(files[layout.MESSAGES], _joined(past.lines if past else ()))
        self._confounds = LineFile(files[layout.CONFOUNDS])
        self._texts = {layout.MESSAGES: self._messages, layout.CONFOUNDS: self._confounds}
        self._confounds.add(self._table.header.encode())
        if past is not None and past.files[layout.TRUE_MESSAGES].exists():
            self._true_messages(kept=_joined(past.true_lines))
        for message in past.messages if past else ():
            self._confounds.add(self._confound_rows(message))
        self._writers: dict[str, FileWriter] = {}
        """Of the files that are written whole."""
        self._due: dict[str, FileWriter] = {}
        self._had_settings = False
        self._sync_error: OSError | None = None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_syncing, name="sync", daemon=True)
        self._syncer.start()
        with suppress(OSError):  # The first message and the first volume meet the fault again.
            self._flush(*(text.flush for text in self._texts.values()), self._flush_image)

    @property
    def count(self) -> int:
        """One more than the highest index added."""
        return self._image.count

    def add_volume(self, volume: Volume) -> None:
        """Store a volume: the next one, one that comes late, or a new version of one."""
        self._image.add(volume)
        try:
            self._flush(self._flush_image)
        finally:
            runs = (self, *self.other_runs)
            if sum(run._image.waiting_bytes for run in runs) > MAX_UNSAVED_VOLUME_BYTES:
                self._image.give_up(volume.index)
        if error := self._sync_error:
            self._sync_error = None
            raise error

    def recall(self, index: int) -> Array3D | None:
        """Read a volume back, or return None if it was not kept."""
        return self._image.recall(index)

    def add_message(self, message: Message, encoded: bytes, true: bytes | None = None) -> None:
        """Store a message as it was `encoded` for sending, and any row of confounds from it.

        `true` is the encoded result that a sham message stands in for.
        """
        rows = self._confound_rows(message)
        self._confounds.add(rows)
        if message["type"] in ("run_start", "run_end") or self._has_room_for_messages():
            self._messages.add(encoded + b"\n")
            if true is not None:
                self._true_messages().add(true + b"\n")
        else:
            self.lost_seqs.append(message["seq"])
        # The message comes last: once it is recorded, nothing about it may be left to do.
        texts = reversed(self._texts.values())
        self._flush(*(text.flush for text in texts if text.unsaved_bytes))

    def add_files(self, what: str, writer: FileWriter) -> None:
        """Call a function that writes whole files, and again whenever they have to be saved anew.

        It takes the place of an earlier one for the same `what`.
        """
        self._writers[what] = self._due[what] = writer
        self._flush(partial(self._write_files, what))

    def add_results(
        self,
        reference: SpatialImage,
        mask: SpatialImage,
        maps: Mapping[MapKey, SpatialImage],
        rois: Mapping[str, SpatialImage],
        mni_points: Path | None,
    ) -> None:
        """Store the reference, the mask, the final z-maps and the ROIs as the run used them.

        The transform of an alignment, `mni_points`, is copied so that no other folder is needed.
        """
        stamp = stamp_of(self.files.name, reference)
        contents = {
            layout.REFERENCE: image_bytes(reference),
            layout.MASK: image_bytes(mask, np.uint8, stamp=stamp),
        }
        for key, image in maps.items():
            contents[layout.z_map_ending(*key)] = image_bytes(image, intent="z score", stamp=stamp)
        for name, image in rois.items():
            contents[layout.roi_ending(name)] = image_bytes(image, stamp=stamp)
        if mni_points is not None:
            with suppress(OSError):  # Someone has tidied it away.
                contents[layout.MNI_POINTS] = mni_points.read_bytes()
        self.add_files("the maps", partial(_write_contents, contents))

    def add_model(self, model: Model, report: str) -> None:
        """Store the model that was trained at the end of this run, and its report."""
        contents = {layout.MODEL: model_bytes(model), layout.CALIBRATION: report.encode()}
        self.add_files("the model", partial(_write_contents, contents))

    def close(self) -> None:
        """Sync the files to the disk, and close them."""
        self._closing.set()
        self._syncer.join()
        with ExitStack() as stack:
            stack.callback(self._image.close)
            for text in self._texts.values():
                stack.callback(text.close)
            self._sync()

    # When the disk has failed

    @property
    def is_behind(self) -> bool:
        """Whether anything is still to be written."""
        has_text = any(text.unsaved_bytes for text in self._texts.values())
        return has_text or self._image.is_behind or bool(self._due) or not self._has_folder

    @property
    def unsaved_volumes(self) -> set[int]:
        """The volumes that came and are not in the folder, or not yet."""
        return self._image.unsaved if self._has_folder else set(range(self.count))

    @property
    def unsaved_files(self) -> list[str]:
        """Words for the other things that are not wholly in the folder yet."""
        if not self._has_folder:
            return ["all other files"]
        texts = [text for text in self._texts.values() if text.unsaved_bytes]
        names = ["the confounds" if text is self._confounds else "messages" for text in texts]
        return list(dict.fromkeys([*names, *self._due]))

    def check_folder(self) -> bool:
        """Return False, once, if files have been deleted, moved or unmounted while they were open.

        `catch_up` then saves them again.
        """
        if not self._has_folder:
            return True
        has_moved = self._image.has_moved or any(text.has_moved for text in self._texts.values())
        lacks_settings = self._had_settings and not is_there(self.files[layout.SETTINGS])
        self._has_folder = not (has_moved or lacks_settings)
        return self._has_folder

    def catch_up(self) -> None:
        """Write some of what waits, in a few milliseconds. Call it until nothing `is_behind`."""
        if not self._has_folder:
            self._start_again()
        # The small files first: they are worth most for their room, and make the image readable.
        self._flush(
            *(partial(self._write_files, what) for what in self._due),
            *(text.flush for text in reversed(self._texts.values())),
            partial(self._image.copy, self._catch_up_volumes),
            partial(self._image.flush, self._catch_up_volumes),
        )

    def _start_again(self) -> None:
        files = self.files
        while self._is_another_run(files):  # As on a disk that has been mounted since.
            files = RunFiles(files.folder.with_name(f"{files.folder.name}_again"), files.name)
        files.folder.mkdir(parents=True, exist_ok=True)
        self.files = files
        self._image.start_again(files)
        for ending, text in self._texts.items():
            text.start_again(files[ending])
        self._due = dict(self._writers)
        self._had_settings = False
        self._has_folder = True

    def _is_another_run(self, files: RunFiles) -> bool:
        path = files[layout.MESSAGES]
        if path.exists():
            return not self._messages.begins_like(path)
        return self._image.file is None and files[layout.BOLD].exists()

    def _flush(self, *steps: Callable[[], object]) -> None:
        """Take every step, since one file may have room when another has none. Raise any error."""
        if not self._has_folder:
            return
        first_error = None
        for step in steps:
            try:
                step()
            except OSError as error:
                first_error = first_error or error
        if first_error is not None:
            raise first_error

    def _flush_image(self) -> None:
        self._image.flush(most_volumes=2)  # One more than comes, so that a replay catches up too.

    def _write_files(self, what: str) -> None:
        self._due[what](self.files)
        del self._due[what]
        self._had_settings = is_there(self.files[layout.SETTINGS])

    def _has_room_for_messages(self) -> bool:
        texts = [text for run in (self, *self.other_runs) for text in run._texts.values()]
        return sum(text.unsaved_bytes for text in texts) < MAX_UNSAVED_MESSAGE_BYTES

    def _true_messages(self, kept: bytes = b"") -> LineFile:
        ending = layout.TRUE_MESSAGES
        if ending not in self._texts:
            self._texts[ending] = LineFile(self.files[ending], kept)
        return self._texts[ending]

    def _confound_rows(self, message: Message) -> bytes:
        if message["type"] == "run_end":
            return self._table.pad(self.count).encode()
        return self._table.row(message).encode() if message["type"] == "volume" else b""

    def _sync(self) -> None:
        texts = list(self._texts.values())  # The main thread may add one meanwhile.
        for file in (self._image.file, *(text.file for text in texts)):
            if file is not None:
                try:
                    os.fsync(file)
                except (OSError, ValueError):
                    if not file.closed:  # Else another file has just taken its place.
                        raise

    def _keep_syncing(self) -> None:
        while not self._closing.wait(_SYNC_EVERY_S):
            try:
                self._sync()
            except OSError as error:
                if not self.failed_to_sync:
                    self._sync_error = error
                self.failed_to_sync = True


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


def _write_contents(contents: Mapping[str, bytes], files: RunFiles) -> None:
    for ending, content in contents.items():
        write_atomically(files[ending], content)


def _joined(lines: Iterable[bytes]) -> bytes:
    return b"".join(line + b"\n" for line in lines)
