"""What the operator can do from the dashboard. Each act is announced in a message."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from rtfmri.core.errors import UserError, cause
from rtfmri.core.limits import LONGEST_QUESTION
from rtfmri.core.messages import Message
from rtfmri.core.results import AppEvent, Publishable, RunRole
from rtfmri.core.rois import cluster_at, strongest
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.provenance import stamp_of
from rtfmri.inputs.study.schema.feedback import Name
from rtfmri.inputs.study.schema.section import Section
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.writing import write_image, write_json
from rtfmri.server.runner import Runner


@dataclass(frozen=True, eq=False)
class OperatorAction(Publishable):
    """The announcement of something that the operator has done."""

    TYPE = "operator"
    action: Literal["role", "roi", "end"]
    text: str
    details: Mapping[str, Any] = field(default_factory=dict)

    def _fields(self) -> Message:
        return {"action": self.action, **self.details, "text": self.text}


class _ChooseRole(Section):
    action: Literal["role"]
    role: Literal["calibration", "feedback", "localizer"]


class _MakeRoi(Section):
    action: Literal["roi"]
    name: Name = Field(max_length=60)
    contrast: str
    window: bool
    threshold_z: float = Field(ge=0)
    at_mm: list[float] = Field(min_length=3, max_length=3)
    voxels: int = Field(gt=0)


class _AskQuestion(Section):
    action: Literal["question"]
    text: str = Field(max_length=LONGEST_QUESTION)


class _EndRun(Section):
    action: Literal["end"]
    run: str
    """So that a click that comes late does not end the next one."""


_AnyCommand = _ChooseRole | _MakeRoi | _AskQuestion | _EndRun
_COMMAND: TypeAdapter[_AnyCommand] = TypeAdapter(
    Annotated[_AnyCommand, Field(discriminator="action")]
)


def handle_command(fields: Message, runner: Runner, end_run: Callable[[], object]) -> str:
    """Carry out a command and return what to tell the operator, or raise `UserError`."""
    command = _parse(fields)
    if isinstance(command, _AskQuestion):
        runner.send(AppEvent("operator", "question", {"text": command.text}))
        return "Sent to any keyboard that is open." if command.text else "The question was cleared."
    if isinstance(command, _EndRun):
        if command.run != runner.running:
            raise UserError("That run is over already.")
        text = "The operator ended the run. Further volumes of its series are left out."
        runner.send(OperatorAction("end", text))
        end_run()
        return text
    if isinstance(command, _ChooseRole):
        runner.session.choose(RunRole(command.role))
        text = f"The next run is a {command.role} run."
        done = OperatorAction("role", text, {"role": command.role})
    else:
        done = _make_roi(command, runner)
    runner.store_session()
    runner.send(done)
    return done.text


def _parse(fields: Message) -> _AnyCommand:
    try:
        return _COMMAND.validate_python(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        what = problem["loc"][-1] if problem["loc"] else "order"
        reason = problem["msg"].removeprefix("Value error, ")
        raise UserError(f"Check the {what}: {reason[:1].lower()}{reason[1:]}.") from error


def _make_roi(command: _MakeRoi, runner: Runner) -> OperatorAction:
    """Make an ROI of the strongest voxels in the cluster that was clicked on, and save it."""
    latest = runner.latest_map(command.contrast, command.window)
    reference, files = runner.reference, runner.files
    if latest is None or reference is None or files is None:
        raise UserError("There is no such map yet.")
    index, z_map = latest
    cluster = cluster_at(z_map, command.threshold_z, command.at_mm)
    if cluster is None:
        raise UserError(
            f"The chosen voxel is not above z = {command.threshold_z:g}. "
            "Click on an active one, or lower the threshold."
        )
    name = clean_name(command.name)
    roi = strongest(z_map, command.voxels, cluster)
    runner.session.check_roi(name, roi, reference)

    count = int(np.count_nonzero(roi.data))
    origin = command.model_dump(exclude={"action"})
    origin |= {"name": name, "voxels": count, "source": files.name, "source_index": index}
    ending = layout.roi_ending(name, "made")
    try:
        write_json(files[ending.replace(".nii.gz", ".json")], origin)
        write_image(files[layout.REFERENCE], reference)
        write_image(files[ending], roi, stamp=stamp_of(files.name, reference))
    except OSError as error:
        raise UserError(f"The ROI cannot be saved: {cause(error)}.") from error
    runner.session.add_rois({name: roi}, reference, files.name, "made")
    text = f"The ROI {name!r} is {count} voxels of {command.contrast!r}, from the next run on."
    return OperatorAction("roi", text, origin)
