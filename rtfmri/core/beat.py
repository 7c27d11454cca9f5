"""Telling when volumes were really taken, from when their messages come."""

_SLACK = 1.02
_STEADY_SHARE = 0.8
_STEADY_VOLUMES = 3


class Beat:
    """Follows one run.

    After a stalled export the server gets a burst of old files, and reports each as new. Only
    their place in the scanner's steady beat gives them away.
    """

    def __init__(self, tr_s: float) -> None:
        self.tr_s = tr_s
        self._index = -1
        self._due_s = self._seen_s = float("inf")
        self._steady = 0

    def due_s(self, index: int, seen_s: float) -> float:
        """Return when a volume that was first seen at `seen_s` would have come, if on time."""
        if index > self._index:
            step_s = (index - self._index) * self.tr_s
            due_s = min(self._due_s + _SLACK * step_s, seen_s)
            steady = due_s < seen_s and seen_s - self._seen_s >= _STEADY_SHARE * step_s
            self._steady = self._steady + 1 if steady else 0
            # Late but no longer in a burst: the scanner paused, or a replay is slowed down.
            self._due_s = seen_s if self._steady >= _STEADY_VOLUMES else due_s
            self._index, self._seen_s = index, seen_s
        return self._due_s
