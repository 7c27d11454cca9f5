"""Reading a recorded run: its settings, messages, volumes and final images."""

import json
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Array3D, Floats, Grid, Series, SpatialImage, Volume, flat_indices
from rtfmri.core.messages import Message
from rtfmri.core.model import Model, read_model
from rtfmri.core.results import Notify
from rtfmri.core.text_files import read_text
from rtfmri.core.timeline import Event, events_in
from rtfmri.core.transforms import VolumeTransform
from rtfmri.inputs.scanner.stored import Piece, StoredRun, find_runs
from rtfmri.inputs.study.file import RawSettings, validate
from rtfmri.inputs.study.protocols.protocol import RunProtocol
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import selection_of
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.gaps import Gaps, find_gaps
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.settings import settings_for_replay
from rtfmri.outputs.recording.transforms import DisplacementField, read_displacement_field
from rtfmri.outputs.recording.writing import read_volume, read_written_image, volumes_in
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace
from rtfmri.processing.preprocess.reslicing import reslice_linearly, sample_linearly


class Recording:
    """One recorded run, for replay, recovery, the report, the dashboard and offline analysis.

    Each file is read when it is first needed, and then remembered. So a run that is still being
    recorded, or that a crash has cut off, can be read as far as it goes; make a new `Recording` to
    see what has been added since. A damaged file raises `UserError`. docs/recordings.md describes
    the files.

    Parameters
    ----------
    files : RunFiles
        The run's folder and name. `find` and `open` take a path instead.
    """

    def __init__(self, files: RunFiles) -> None:
        self.files = files

    @classmethod
    def find(cls, folder: Path) -> Self | None:
        """Return the run in a run's folder, or in a folder that holds one. Else return None."""
        ending = f"_{layout.SETTINGS}"
        for pattern in (f"*{ending}", f"*/*{ending}"):
            runs = []
            for path in sorted(folder.glob(pattern)):
                files = RunFiles(path.parent, path.name.removesuffix(ending))
                if files[layout.MESSAGES].exists():
                    runs.append(files)
            if len(runs) > 1:
                names = ", ".join(files.name for files in runs)
                raise UserError(
                    f"The folder holds several recorded runs. Name one of them: {names}."
                )
            if runs:
                return cls(runs[0])
        return None

    @classmethod
    def open(cls, folder: Path) -> Self | None:
        """Do as `find`, and then `check` what is found."""
        recording = cls.find(folder)
        if recording is not None:
            recording.check()
        return recording

    def check(self) -> None:
        """Raise `UserError` if the format's version is unknown, or a JSON file is damaged."""
        _ = self.stored_settings
        self._read_json(layout.SIDECAR)  # It must be there, which `not_analysed` does not demand.
        try:
            _ = self.replay_settings, self.events, self.protocol, self.not_analysed
        except (KeyError, TypeError, ValueError) as error:
            raise UserError(f"The recording's JSON files are damaged: {error!r}.") from error

    @property
    def name(self) -> str:
        return self.files.name

    # Settings

    @cached_property
    def stored_settings(self) -> dict[str, Any]:
        """The file of settings, as it is."""
        stored = self._read_json(layout.SETTINGS)
        if stored.get("format_version") != layout.FORMAT_VERSION:
            raise UserError(
                f"The recording has format version {stored.get('format_version')}, and this rtfmri "
                f"reads version {layout.FORMAT_VERSION}. Upgrade rtfmri."
            )
        return stored

    @cached_property
    def replay_settings(self) -> RawSettings:
        """The contents of a study file that repeats this run from its own folder."""
        return settings_for_replay(self.files, self.stored_settings)

    @property
    def events(self) -> tuple[Event, ...]:
        return events_in(self.stored_settings)

    @property
    def protocol(self) -> RunProtocol:
        """The events for a replay, which may have another TR."""
        return RunProtocol.from_fields(self.stored_settings.get("protocol", self.stored_settings))

    @property
    def plugins(self) -> tuple[str, ...]:
        """The names of those that ran. `replay_settings` has neither them nor their signals."""
        return tuple(self.stored_settings["study"].get("plugins", ()))

    @property
    def f_contrasts(self) -> set[str]:
        """The contrasts of several rows, whose negative z-scores mean nothing but a small F."""
        weights = self.stored_settings["contrast_weights"]
        return {name for name, rows in weights.items() if len(rows) > 1}

    def has_rois(self, settings: StudySettings) -> bool:
        """Tell whether a study's ROIs are those that were recorded."""
        return settings.rois == validate(self.replay_settings).rois

    # Messages

    @cached_property
    def lines(self) -> list[bytes]:
        """The messages, encoded as they were sent."""
        return whole_lines(self.files[layout.MESSAGES])

    @cached_property
    def messages(self) -> list[Message]:
        return _decoded(self.lines, self.files[layout.MESSAGES])

    @property
    def true_lines(self) -> list[bytes]:
        """The `true_messages`, encoded as they are stored."""
        return [line for line, _ in self._true_results]

    @property
    def true_messages(self) -> list[Message]:
        """The results that sham messages stood in for, if those were sent. They unblind."""
        return [message for _, message in self._true_results]

    @property
    def first_seq(self) -> float:
        """The number of the run's first message, or infinity if none was sent."""
        return self.messages[0]["seq"] if self.messages else math.inf

    @property
    def finished(self) -> bool:
        """Whether the run came to its ``run_end``."""
        return bool(self.messages) and self.messages[-1]["type"] == "run_end"

    # Volumes

    @property
    def bold(self) -> Path:
        """The 4D file, which may have been gzipped since."""
        zipped = self.files[f"{layout.BOLD}.gz"]
        return zipped if zipped.exists() else self.files[layout.BOLD]

    @cached_property
    def missing(self) -> frozenset[int]:
        """The volumes that are zeros in the image, nearly always because they never came."""
        return frozenset(self._sidecar["MissingVolumes"])

    @cached_property
    def late(self) -> frozenset[int]:
        """The volumes that were recorded, but came too late to be analysed."""
        return frozenset(self._sidecar["LateVolumes"])

    @cached_property
    def unsaved(self) -> frozenset[int]:
        """Those of the `missing` volumes that did come, and were lost when the disk failed."""
        return frozenset(self._sidecar.get("UnsavedVolumes", ()))

    @property
    def not_analysed(self) -> frozenset[int]:
        return self.missing | self.late

    @cached_property
    def count(self) -> int:
        """One more than the highest index that is wholly stored, in a file not yet gzipped."""
        return volumes_in(self.files[layout.BOLD])

    def volumes(self, series: Series) -> Iterator[Volume]:
        """Yield the first `count` volumes as those of a `series`, less the `missing` ones."""
        if self.count == 0:
            return
        with self.files[layout.BOLD].open("rb", buffering=0) as file:
            for index in range(self.count):
                if index not in self.missing:
                    yield Volume(series, index, read_volume(file, series.grid, index))

    @cached_property
    def has_pixels(self) -> bool:
        """False if the 4D file has been moved away, or is damaged."""
        try:
            _ = self._pixels
        except (OSError, EOFError, ValueError, HeaderDataError, WrapStructError):
            return False
        return True

    def has_volume(self, volume: Message) -> bool:
        """Tell whether the pixels of a ``volume`` message are stored."""
        data, _ = self._pixels
        return volume["index"] < data.shape[3]

    def realigned(self, volume: Message, target: Grid) -> Array3D:
        """Return the image of a ``volume`` message as it lies in the reference, for a picture."""
        data, grid = self._pixels
        image = np.nan_to_num(data[..., volume["index"]], posinf=0, neginf=0)
        return reslice_linearly(image, grid, VolumeTransform.from_message(volume), target)

    def time_series(self, volumes: Sequence[Message], points_mm: Floats) -> Floats:
        """Return the (volumes, n) values at (3, n) points of the reference's world, for a plot."""
        data, grid = self._pixels
        values = np.zeros((len(volumes), points_mm.shape[1]))
        for row, volume in zip(values, volumes, strict=True):
            transform = VolumeTransform.from_message(volume)
            row[:] = sample_linearly(data[..., volume["index"]], grid, transform, points_mm)
        return np.nan_to_num(values, posinf=0, neginf=0)

    @cached_property
    def gaps(self) -> Gaps:
        """What the recording lacks, as when a crash or a full disk has cut it off."""
        try:
            return find_gaps(self.messages, self.stored_count, self.unsaved)
        except (UserError, KeyError, TypeError):
            return find_gaps(None, self.stored_count, self.unsaved)

    @cached_property
    def stored_count(self) -> int | None:
        """As `count`, of a gzipped file too. None if there is no file, or it is not ours."""
        with suppress(OSError, EOFError, zlib.error, ValueError, HeaderDataError, WrapStructError):
            if self.bold.exists():
                return volumes_in(self.bold)
        return None

    # What the run was given, and what it has left

    def image(self, ending: str) -> SpatialImage | None:
        """Return the image with one of the endings in `layout`, or None if there is none."""
        path = self.files[ending]
        try:
            return read_written_image(path) if path.exists() else None
        except (OSError, EOFError, zlib.error) as error:
            raise UserError(f"The recording's {path.name} is damaged: {cause(error)}.") from error

    @cached_property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask. They are stored when the run ends."""
        reference, mask = self.image(layout.REFERENCE), self.image(layout.MASK)
        if reference is None or mask is None:
            return None
        return AnalysisSpace(reference, flat_indices(mask.data > 0), None, reference.grid)

    @cached_property
    def mni(self) -> DisplacementField | None:
        """Where each voxel lies in MNI space, if an alignment was ready when the run ended."""
        return read_displacement_field(self.files[layout.MNI_POINTS])

    @cached_property
    def given_model(self) -> Model | None:
        """The model that classified the run."""
        path = self.files[layout.GIVEN["model"]]
        return read_model(path) if path.exists() else None

    def rois(self) -> list[SpatialImage]:
        """Return the ROIs that the run used or made, on its grid, less the masks for denoising."""
        masks = {layout.roi_ending(n) for n in self.stored_settings["study"]["denoise"]["masks"]}
        images = []
        for path in self.files.folder.iterdir():
            ending = path.name.removeprefix(f"{self.name}_")
            if ending.endswith(layout.RESULTING_ROIS) and ending not in masks:
                images.append(self.image(ending))
        return [image for image in images if image is not None]

    @cached_property
    def _true_results(self) -> list[tuple[bytes, Message]]:
        path = self.files[layout.TRUE_MESSAGES]
        lines = whole_lines(path)
        last_seq = self.messages[-1]["seq"] if self.messages else 0
        pairs = zip(lines, _decoded(lines, path), strict=True)
        return [(line, message) for line, message in pairs if message["seq"] <= last_seq]

    @cached_property
    def _pixels(self) -> tuple[Array3D, Grid]:
        image = nib.Nifti1Image.from_filename(self.bold)
        data = np.asarray(image.dataobj)  # Mapped, and not read, unless it is gzipped.
        return data, Grid(image.shape, image.affine)

    @cached_property
    def _sidecar(self) -> dict[str, Any]:
        if not self.files[layout.SIDECAR].exists():  # A crash came before the first volume.
            return {"MissingVolumes": [], "LateVolumes": []}
        return self._read_json(layout.SIDECAR)

    def _read_json(self, ending: str) -> dict[str, Any]:
        path = self.files[ending]
        try:
            return dict(json.loads(read_text(path, path.name)))
        except (ValueError, TypeError) as error:
            raise UserError(f"The recording's {path.name} is damaged: {error}.") from error


def stored_runs(
    source: Path, recording: Recording | None, settings: StudySettings, notify: Notify
) -> list[StoredRun]:
    """Return the runs in `source`. If that is a `recording`, its series was chosen already.

    Of a recording that is not whole, this gives what there is, with an alert.
    """
    if recording is None:
        return find_runs(source, notify, selection_of(settings))
    if recording.stored_count == 0:
        raise UserError("The recording is cut off before its first volume.")
    runs = find_runs(recording.bold, notify)
    if alert := recording.gaps.alert:
        notify(alert)
    if (count := recording.stored_count) is not None:
        for run in runs:
            run.pieces = {first: _cut(piece, count) for first, piece in run.pieces.items()}
    return runs


def _cut(piece: Piece, count: int) -> Piece:
    """Leave out the volumes that a file's header counts, and that it does not hold."""
    if piece.count <= count:
        return piece
    return replace(piece, count=count, images=lambda: islice(piece.images(), count))


def whole_lines(path: Path) -> list[bytes]:
    """Return a file's lines, without a last one that was cut off; none if it does not exist."""
    return path.read_bytes().split(b"\n")[:-1] if path.exists() else []


def _decoded(lines: Sequence[bytes], path: Path) -> list[Message]:
    messages = []
    for number, line in enumerate(lines, 1):
        try:
            messages.append(json.loads(line))
        except ValueError as error:
            raise UserError(f"The recording's {path.name} is damaged in line {number}.") from error
    return messages
