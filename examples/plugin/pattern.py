"""A plug-in: how much an ROI's pattern resembles that of the earlier task volumes."""

import numpy as np

from rtfmri import PluginRun, PluginVolume


class Pattern:
    """Correlates each volume's pattern in `roi` with the mean one of `condition` so far.

    A new object is made for each run, from the study's `options`.
    """

    def __init__(self, roi: str, condition: str, lag_s: float = 5.0) -> None:
        self.roi = roi
        self.condition = condition
        self.lag_s = lag_s

    def start(self, run: PluginRun) -> None:
        self.inside = run.rois[self.roi] > 0
        self.lag_volumes = round(self.lag_s / (run.tr_s or 2.0))
        self.conditions: dict[int, str] = {}
        self.rest: list[np.ndarray] = []
        self.task: list[np.ndarray] = []

    def step(self, volume: PluginVolume) -> dict[str, float] | None:
        pattern = volume.smoothed[self.inside]
        result = None
        if self.rest and self.task:
            rest = np.mean(self.rest, axis=0)
            template = np.mean(self.task, axis=0) - rest
            result = {"similarity": np.corrcoef(pattern - rest, template)[0, 1]}
        self.conditions[volume.index] = volume.condition
        # The BOLD response lags, so a volume shows the condition of an earlier one.
        cause = self.conditions.get(volume.index - self.lag_volumes)
        if cause == self.condition:
            self.task.append(pattern)
        else:
            self.rest.append(pattern)
        return result

    def end(self) -> dict[str, int]:
        return {"task_volumes": len(self.task)}
