"""What a recording holds, as the report needs it."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, SpatialImage, flat_indices
from rtfmri.core.messages import Message
from rtfmri.core.model import DecoderParams, read_model
from rtfmri.inputs.study.events import events_in
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.reading import whole_lines
from rtfmri.outputs.recording.realigned import Realigned
from rtfmri.outputs.recording.results import Results
from rtfmri.outputs.recording.settings import read_recording
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace


class Stored:
    """A run that was cut off by a crash has no `end`, no maps and no mask of its own."""

    def __init__(self, files: RunFiles, last: Message | None = None) -> None:
        """`last` is the message ``run_end``, if that has yet to be recorded."""
        self.files, self.results = files, Results(files)
        self._recording = read_recording(files)
        self.settings = self._recording.stored
        self.study = self.settings["study"]
        self.messages: defaultdict[str, list[Message]] = defaultdict(list)
        for message in _messages(files[layout.MESSAGES]):
            self.messages[message["type"]].append(message)
        if not self.messages["run_start"]:
            raise UserError("The recording holds no messages.")
        self.start = self.messages["run_start"][0]
        self.end = last or next(iter(self.messages["run_end"]), None)
        self.events = events_in(self.start)
        self.volumes = self.messages["volume"]
        self.usable = [volume for volume in self.volumes if volume["usable"]]
        self.due = len(self.volumes) + (self.end["missing"] if self.end else 0)

    @property
    def length(self) -> int:
        return max((volume["index"] for volume in self.volumes), default=0) + 1

    @cached_property
    def realigned(self) -> Realigned | None:
        """None if the volumes have been moved away or are damaged."""
        try:
            return Realigned(self._recording.bold)
        except (OSError, EOFError, ValueError, HeaderDataError, WrapStructError):
            return None

    @cached_property
    def space(self) -> AnalysisSpace | None:
        """After a crash, the first usable volume stands in for the reference."""
        if self.results.space is not None or not self.usable or self.realigned is None:
            return self.results.space
        grid = Grid(self.start["shape"], self.start["affine"])
        first = self.realigned.image(self.usable[0], grid)
        return AnalysisSpace(SpatialImage(first, grid), flat_indices(brain_mask(first)), None, grid)

    @cached_property
    def params(self) -> DecoderParams | None:
        """That of the model which classified the run."""
        path = self.files[layout.GIVEN["model"]]
        return read_model(path).params if path.exists() else None

    def never_yoked(self) -> list[str]:
        """Return the signals of a sham run that the donor lacked, and so were true."""
        yoked = {m["name"] for m in self.true_results() if m["type"] == "feedback"}
        return sorted({message["name"] for message in self.messages["feedback"]} - yoked)

    def true_results(self) -> list[Message]:
        """Return what sham messages stood in for."""
        return list(_messages(self.files[layout.TRUE_MESSAGES]))


def _messages(path: Path) -> Iterator[Message]:
    for number, line in enumerate(whole_lines(path), 1):
        try:
            yield json.loads(line)
        except ValueError as error:
            raise UserError(f"The recording's {path.name} is damaged in line {number}.") from error
