"""Collecting the examples of stored runs."""

from collections.abc import Sequence
from dataclasses import replace

from calibration.examples import NO_TR, ExampleCollector, Examples, FeatureSpace
from rtfmri.core.errors import UserError
from rtfmri.core.messages import Send, alert
from rtfmri.inputs.study.file import RawSettings
from rtfmri.inputs.study.study import Plan, plan_for_run
from rtfmri.offline.sources import Source
from rtfmri.processing.device.selection import Devices


def checked_plan(source: Source, given: RawSettings, send: Send) -> Plan:
    own = {"events": source.events} if source.events else {}
    unused = {"classifier": {"model": None}, "glm": {"contrasts": {}}}
    plan = source.plan(given, unused, {"calibration": {**own, "runs": []}})
    plan = plan_for_run(plan, "calibration")
    if text := source.check(plan, NO_TR):
        if "volumes" not in given.get("calibration", {}):
            raise UserError(
                f"{source.name}: {text} Check that the events belong to this run, that onsets are "
                "in seconds, and the TR. If the run was cut short, give "
                f"--volumes {source.length(plan)}."
            )
        send(alert("warning", "events_beyond_run", f"{source.name}: {text}"))
    return plan


def collect(
    sources: Sequence[Source], plans: Sequence[Plan], devices: Devices, send: Send
) -> tuple[FeatureSpace, list[Examples]]:
    """Realign every run to the first one's reference."""
    layout, runs = None, []
    for source, plan in zip(sources, plans, strict=True):
        collector = ExampleCollector(layout)
        source.feed(collector, _like_the_first(plan, layout) if layout else plan, devices, send)
        runs.append(collector.examples())
        layout = collector.layout
    assert layout is not None
    return layout, runs


def _like_the_first(plan: Plan, layout: FeatureSpace) -> Plan:
    preprocess = plan.study.preprocess.model_copy(update={"motion": layout.params.motion})
    study = plan.study.model_copy(update={"preprocess": preprocess})
    return replace(plan, study=study, reference=layout.reference, mask=None, same_head=True)
