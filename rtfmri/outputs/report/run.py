"""A recorded run, with its messages sorted for the parts of its report."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from rtfmri.core.censoring import Censoring, CensorRule
from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, SpatialImage, flat_indices
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert
from rtfmri.core.timeline import Timeline
from rtfmri.outputs.recording.reading import Recording
from rtfmri.processing.preprocess.brain_size import fd_measure
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace
from rtfmri.processing.preprocess.transforms import HEAD_RADIUS_MM
from rtfmri.processing.task_motion import TaskMotionCheck


class ReportedRun:
    """What the parts of a report share: a recording's messages by type, and its settings.

    A run that was cut off by a crash has no `end`, no maps and no mask of its own.

    Parameters
    ----------
    recording : Recording
        The run.
    run_end : dict, optional
        Its last message, if that has yet to be recorded.

    Attributes
    ----------
    settings, study : dict
        The recording's file of settings, and the part of it that the study file gave.
    messages : dict of list
        The messages by type. A type that was never sent has an empty list.
    start, end : dict
        The ``run_start`` and ``run_end`` messages. After a crash, `end` is None.
    volumes, usable : list of dict
        The ``volume`` messages: all of them, and those of usable volumes.
    censoring : Censoring
        The counts of still and of censored volumes.
    censored : list of int
        The indices of the volumes that came and are censored.
    """

    def __init__(self, recording: Recording, run_end: Message | None = None) -> None:
        recording.check()
        self.recording = recording
        self.settings = recording.stored_settings
        self.study = self.settings["study"]
        self.messages: defaultdict[str, list[Message]] = defaultdict(list)
        for message in recording.messages:
            self.messages[message["type"]].append(message)
        if not self.messages["run_start"]:
            raise UserError("The recording holds no messages.")
        self.start = self.messages["run_start"][0]
        self.end = run_end
        if run_end is None and self.messages["run_end"]:
            self.end = self.messages["run_end"][0]
        self.timeline = Timeline.from_run_start(self.start)
        self.events = self.timeline.events
        self.volumes = self.messages["volume"]
        self.usable = [volume for volume in self.volumes if volume["usable"]]
        denoise = self.study["denoise"]
        rule = CensorRule.of_study(
            self.study["preprocess"]["fd_alert_mm"],
            denoise["censor_fd_mm"],
            denoise["censor_after"],
        )
        self.censoring = Censoring(rule, self.start["tr"], self.start["skip"])
        self.censored = []
        for volume in self.volumes:
            if self.censoring.add_message(volume):
                self.censored.append(volume["index"])
        if self.end:
            self.censoring.add_message(self.end)

    @property
    def length(self) -> int:
        """The extent of the time axis, in volumes."""
        return max((volume["index"] for volume in self.volumes), default=0) + 1

    @cached_property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask. After a crash, those of the first usable volume stand in."""
        recording = self.recording
        if recording.space is not None or not self.usable or not recording.has_pixels:
            return recording.space
        grid = Grid(self.start["shape"], self.start["affine"])
        first = recording.realigned(self.usable[0], grid)
        return AnalysisSpace(SpatialImage(first, grid), flat_indices(brain_mask(first)), None, grid)

    def alerts(self) -> list[Message]:
        """Return the run's alerts, and one about its motion if the run itself never tested that.

        It did not if it crashed, or is from a release whose ``run_end`` counts no censored volumes.
        """
        alerts = self.messages["alert"]
        was_tested = self.end is not None and "censored" in self.end
        if was_tested or any(alert["code"] == "motion_follows_task" for alert in alerts):
            return alerts
        check = TaskMotionCheck(self.timeline, self.start["baseline_conditions"])
        if self.space is not None:
            settings = self.study["preprocess"]
            radius_mm = settings.get("fd_radius_mm", HEAD_RADIUS_MM)
            check.start(
                fd_measure(self.space.reference, radius_mm, settings.get("fd_centre", "auto"))
            )
        found: list[Alert] = []
        for volume in self.usable:
            found += check.step(volume["index"], np.array(volume["motion"]), volume["fd"])
        return alerts + [alert.to_message() for alert in (*found, *check.end())]

    def never_yoked(self) -> list[str]:
        """Return the signals of a sham run that the donor lacked, whose feedback was thus real."""
        true_messages = self.recording.true_messages
        yoked = {message["name"] for message in true_messages if message["type"] == "feedback"}
        return sorted({message["name"] for message in self.messages["feedback"]} - yoked)
