"""Telling the volumes that are caught up on from those that come as they are scanned."""

import math
from collections.abc import Sequence

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.results import EndReason, Publishable
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S
from rtfmri.server.pauses import DISCOVERY_S, PauseGuard
from rtfmri.server.runner import Runner


class CatchUpMarker:
    """Stands between the assembler and the runner, and marks old volumes so that they are stale.

    Once a run has had a volume on time, the runner's `TrClock` knows when each is due. Before that,
    only these signs show that a volume is old. Neither needs the clock of the file server:

    - its file came while the server, or the export folder, was away;
    - its file was found after the server had been busy or paused for over a TR.

    The loop calls `note_files` each time that it has looked for files.
    """

    def __init__(self, runner: Runner, pauses: PauseGuard) -> None:
        self._runner = runner
        self._pauses = pauses
        self._has_beat = False
        self._tr_s = TYPICAL_TR_S
        self._backlog_s = -math.inf
        """When the last file of a backlog was noticed."""

    def note_files(self, files: Sequence[FileEvent]) -> None:
        """Take note of the files that the watcher has just given."""
        for file in files:
            if file.backlog:
                self._backlog_s = max(self._backlog_s, file.noticed)

    # What the assembler drives

    def begin(self, series: Series) -> int | None:
        self._has_beat = False
        given_s = self._runner.session.study.settings.scanner.tr_s
        self._tr_s = given_s or series.tr_s or TYPICAL_TR_S
        return self._runner.begin(series)

    def analyse(self, volume: Volume, noticed: float) -> None:
        found_after_pause = noticed <= self._pauses.last_pause_ended_s + DISCOVERY_S
        was_away = found_after_pause and self._pauses.last_pause_s > self._tr_s
        is_old = noticed <= self._backlog_s or (was_away and not self._has_beat)
        self._has_beat = not is_old
        self._runner.analyse(volume, noticed, caught_up=is_old)

    def amend(self, volume: Volume) -> None:
        self._runner.amend(volume)

    def recall(self, index: int) -> Array3D | None:
        return self._runner.recall(index)

    def end(self, reason: EndReason) -> None:
        self._runner.end(reason)

    def send(self, result: Publishable) -> None:
        self._runner.send(result)
