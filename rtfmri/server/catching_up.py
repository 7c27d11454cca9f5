"""Telling the volumes that are caught up on from those that come as they are scanned."""

import math
from collections.abc import Sequence

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.results import EndReason, Publishable
from rtfmri.core.timing import Clock
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S
from rtfmri.inputs.scanner.rehearsal import is_rehearsal
from rtfmri.server.runner import Runner

_BURST_SHARE = 0.04
"""Volumes less than this share of a TR apart are a burst. A rehearsal at 20 times speed is none."""
_LONGEST_BURST_GAP_S = 0.1
_DISCOVERY_S = 0.2
"""How long the watcher may take to find what came while it was not looking."""
_SHORTEST_ABSENCE_S = 1.0


class CatchUpMarker:
    """Stands between the assembler and the runner, and marks old volumes so that they are stale.

    Once a run has had a volume on time, the runner's `TrClock` knows when each is due, and this
    passes them straight on. Before that, only these signs show that a volume is old, none of which
    needs the clock of the scanner or the file server:

    - its file came while the server, or the export folder, was away;
    - its file was found after the server had been busy or paused for over a TR;
    - the next volume is there already. So the volume is recorded, and then waits for a moment.

    The loop calls `note_files` each time that it has looked for files, and `tick` if it found none.
    """

    def __init__(self, runner: Runner, clock: Clock) -> None:
        self._runner = runner
        self._clock = clock
        self._has_beat = False
        self._was_old = False
        """Whether the run's last volume was. If the run then ends, its burst may be of any age."""
        self._rehearsal: bool | None = None
        self._held: tuple[Volume, float] | None = None
        self._to_follow: list[Publishable] = []
        """Alerts that must not overtake the volume that is held."""
        self._backlog_s = -math.inf
        """When the last file of a backlog was noticed."""
        self._looked_s: float | None = None
        self._absence_s = 0.0
        """The length of the last long time between two looks."""
        self._back_s = -math.inf
        """When it ended."""

    def note_files(self, files: Sequence[FileEvent]) -> None:
        """Take note that the watcher has just been asked, and has given these."""
        now_s = self._clock.now()
        if self._looked_s is not None and now_s - self._looked_s > _SHORTEST_ABSENCE_S:
            self._absence_s, self._back_s = now_s - self._looked_s, now_s
        self._looked_s = now_s
        for file in files:
            if file.backlog:
                self._backlog_s = max(self._backlog_s, file.noticed)

    def tick(self) -> None:
        """Pass on the volume that waits, if no other has followed it in time."""
        if self._held is None:
            return
        volume, noticed_s = self._held
        gap_s = min(_BURST_SHARE * self._tr_s(volume), _LONGEST_BURST_GAP_S)
        if self._clock.now() - noticed_s >= gap_s or (self._was_old and self._is_rehearsal()):
            self._release()

    # What the assembler drives

    def begin(self, series: Series) -> int | None:
        self._has_beat = self._was_old = False
        self._rehearsal = None
        return self._runner.begin(series)

    def analyse(self, volume: Volume, noticed: float) -> None:
        self._release(is_overtaken=True)
        if noticed <= self._backlog_s:
            self._has_beat = False
            self._runner.analyse(volume, noticed, caught_up=True)
        elif self._has_beat:
            self._runner.analyse(volume, noticed)
        else:
            self._runner.amend(volume)  # Its file may be noted as used before it is analysed.
            self._held = (volume, noticed)

    def amend(self, volume: Volume) -> None:
        self._release()
        self._runner.amend(volume)

    def recall(self, index: int) -> Array3D | None:
        return self._runner.recall(index)

    def end(self, reason: EndReason) -> None:
        try:
            self._release(is_overtaken=self._was_old)
        finally:
            self._runner.end(reason)

    def send(self, result: Publishable) -> None:
        if self._held is None:
            self._runner.send(result)
        else:
            self._to_follow.append(result)

    def _release(self, is_overtaken: bool = False) -> None:
        if self._held is None:
            return
        (volume, noticed_s), self._held = self._held, None
        was_away = self._absence_s > self._tr_s(volume) and noticed_s <= self._back_s + _DISCOVERY_S
        is_old = is_overtaken or was_away
        self._was_old = is_old
        self._has_beat = not is_old
        self._runner.analyse(volume, noticed_s, caught_up=is_old)
        while self._to_follow:
            self._runner.send(self._to_follow.pop(0))

    def _is_rehearsal(self) -> bool:
        """Tell whether ``rtfmri simulate`` is writing, whose fastest pace is no burst."""
        if self._rehearsal is None:
            folder = self._runner.session.study.settings.scanner.watch
            self._rehearsal = folder is not None and is_rehearsal(folder)
        return self._rehearsal

    def _tr_s(self, volume: Volume) -> float:
        given_s = self._runner.session.study.settings.scanner.tr_s
        return given_s or volume.series.tr_s or TYPICAL_TR_S
