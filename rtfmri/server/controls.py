"""What the operator can do from the dashboard. Each act is announced in a message."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from rtfmri.core.errors import UserError, cause
from rtfmri.core.limits import LONGEST_QUESTION
from rtfmri.core.messages import Message
from rtfmri.core.rois import cluster_at, strongest
from rtfmri.inputs.study.events import clean_name
from rtfmri.inputs.study.schema.feedback import Name
from rtfmri.inputs.study.schema.section import Section
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.writing import write_image, write_json
from rtfmri.server.runner import Runner
from rtfmri.server.session import Choice, Legacy


class _Role(Section):
    action: Literal["role"]
    role: Choice


class _Roi(Section):
    action: Literal["roi"]
    name: Name = Field(max_length=60)
    contrast: str
    window: bool
    threshold_z: float = Field(ge=0)
    at_mm: list[float] = Field(min_length=3, max_length=3)
    voxels: int = Field(gt=0)


class _Question(Section):
    action: Literal["question"]
    text: str = Field(max_length=LONGEST_QUESTION)


class _End(Section):
    action: Literal["end"]
    run: str
    """So that a click that comes late does not end the next one."""


_ORDER: TypeAdapter[_Role | _Roi | _Question | _End] = TypeAdapter(
    Annotated[_Role | _Roi | _Question | _End, Field(discriminator="action")]
)


def handle_command(fields: Message, runner: Runner, end_run: Callable[[], object]) -> str:
    """Carry out an order and return what to tell the operator, or raise `UserError`."""
    try:
        order = _ORDER.validate_python(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        what = problem["loc"][-1] if problem["loc"] else "order"
        reason = problem["msg"].removeprefix("Value error, ")
        raise UserError(f"Check the {what}: {reason[:1].lower()}{reason[1:]}.") from error
    if isinstance(order, _Question):
        data = {"text": order.text}
        runner.send({"type": "app_event", "app": "operator", "name": "question", "data": data})
        return "Sent to any keyboard that is open." if order.text else "The question was cleared."
    if isinstance(order, _Role):
        runner.schedule.choose(order.role)
        done = {"role": order.role, "text": f"The next run is a {order.role} run."}
    elif isinstance(order, _Roi):
        done = _make_roi(order, runner)
    elif order.run != runner.running:
        raise UserError("That run is over already.")
    else:
        done = {"text": "The operator ended the run. Further volumes of its series are left out."}
    runner.send({"type": "operator", "action": order.action, **done})
    if isinstance(order, _End):
        end_run()
    return done["text"]


def _make_roi(order: _Roi, runner: Runner) -> Message:
    found, space, files = (
        runner.latest_map(order.contrast, order.window),
        runner.space,
        runner.files,
    )
    if found is None or space is None or files is None:
        raise UserError("There is no such map yet.")
    cluster = cluster_at(found[1], order.threshold_z, order.at_mm)
    if cluster is None:
        raise UserError(
            f"The chosen voxel is not above z = {order.threshold_z:g}. "
            "Click on an active one, or lower the threshold."
        )
    name, roi = clean_name(order.name), strongest(found[1], order.voxels, cluster)
    legacy = Legacy(reference=space.reference, rois={name: roi})
    plan = runner.schedule.with_rois(legacy)
    count = int(np.count_nonzero(roi.data))
    origin = order.model_dump(exclude={"action"})
    origin |= {"name": name, "voxels": count, "source": files.name, "source_index": found[0]}
    try:
        write_json(files[layout.roi_ending(name, "made").replace(".nii.gz", ".json")], origin)
        write_image(files[layout.REFERENCE], space.reference)
        write_image(files[layout.roi_ending(name, "made")], roi)
    except OSError as error:
        raise UserError(f"The ROI cannot be saved: {cause(error)}.") from error
    runner.schedule.plan = plan
    text = f"The ROI {name!r} is {count} voxels of {order.contrast!r}, from the next run on."
    return origin | {"text": text}
