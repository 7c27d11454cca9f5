"""Looking after a server's recordings when the disk is full or read-only, or a folder has gone."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from rtfmri.core.errors import cause
from rtfmri.core.image import Series
from rtfmri.core.results import Alert, Notify
from rtfmri.outputs.recording.finished import FinishedRun
from rtfmri.outputs.recording.gaps import ranges
from rtfmri.outputs.recording.journal import Journal
from rtfmri.outputs.recording.layout import RunFiles, claim_folder, run_name
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.recorder import FileWriter, Recorder
from rtfmri.outputs.recording.writing import is_there

_CHECK_EVERY_S = 0.5
"""How often the folders are looked for, and a disk that has failed is tried again."""
_HELD_RUNS = 4
"""So many of the last finished runs can be put back."""
_DELETING_S = 2.0
"""How long deleting the whole output folder may take, from its first file to its last."""


class Storage:
    """Makes each run's `Recorder`, and has it catch up once a fault of the disk is over.

    A fault gives one alert for each kind of thing that cannot be saved. When all is saved again,
    even after its run has ended, another alert says so and names anything that was lost.

    Parameters
    ----------
    journal : Journal or None
        It lies in the output folder. It is withdrawn for as long as anything is unsaved.
    notify : callable
        Takes the alerts. It must not send them at once, since they are recorded too.
    """

    def __init__(self, journal: Journal | None, notify: Notify) -> None:
        self._journal = journal
        self._notify = notify
        self._running: Recorder | None = None
        self._unsaved: list[Recorder] = []
        """Runs that are over, and wait for the disk."""
        self._finished: list[FinishedRun] = []
        self._wants_finished_runs = False
        """Whether the output folder has gone, and they have yet to be looked for."""
        self._report_writers: dict[Recorder, FileWriter] = {}
        self._reports_due: list[tuple[RunFiles, FileWriter]] = []
        self._has_folder = True
        self._is_failing = False
        self._reported: set[str] = set()
        self._losses: dict[str, str] = {}
        """What is known to be lost since the last alert about that, by run."""
        self._next_check_s = -math.inf
        self._is_catching_up = False

    @contextmanager
    def saving(self, what: str) -> Iterator[None]:
        """Turn a failure to write into one alert per run."""
        try:
            yield
        except OSError as error:
            text = (
                f"Cannot save {what}: {cause(error)}. The analysis goes on. Leave the server "
                "running: it saves what it can hold once the disk works again. Keep the scanner's "
                "files too."
            )
            self._fail(what, text)

    # A run

    def claim_folder(
        self, out: Path, label: str | None, at_least: int, announce: Callable[[str], object]
    ) -> tuple[RunFiles, int]:
        """Do as `layout.claim_folder`. If the disk refuses, name a folder to be made later."""
        self._reported.clear()
        with self.saving("this run"):
            return claim_folder(out, label, at_least, announce)
        self._has_folder = False
        with suppress(OSError):
            while (out / run_name(label, at_least)).exists():
                at_least += 1
        name = run_name(label, at_least)
        announce(name)
        return RunFiles(out / name, name), at_least

    def begin(self, files: RunFiles, series: Series, past: Recording | None = None) -> Recorder:
        """Return the recorder of a run that begins, or that goes on from its `past`."""
        self._running = Recorder(files, series, past, self._has_folder)
        self._running.other_runs = self._unsaved
        self._has_folder = True
        return self._running

    def catch_up(self) -> None:
        """Save all that can be saved now, however long that takes."""
        self._check_folders()
        while self._is_failing and self._try_again():
            pass

    def add_report(self, writer: FileWriter) -> None:
        """Have the run's report written. It is made from the other files, and so waits for them."""
        recorder = self._running
        assert recorder is not None
        if not recorder.is_behind:
            with self.saving("the report"):
                writer(recorder.files)
                return
        self._report_writers[recorder] = writer

    def end(self) -> None:
        """Close the run's files or, if some wait for the disk, keep it until they are saved."""
        recorder, self._running = self._running, None
        assert recorder is not None
        if recorder.is_behind:
            recorder.other_runs = []
            self._unsaved.append(recorder)
        else:
            self._close(recorder)

    # Between volumes

    def attend(self, now_s: float) -> None:
        """Look for the folders now and then, and do a few milliseconds of any catching up."""
        if now_s >= self._next_check_s:
            self._next_check_s = now_s + _CHECK_EVERY_S
            # What has just gone may still be being deleted, so it is put back at the next check.
            self._is_catching_up = self._check_folders()
            self._check_finished_runs(now_s)
        if self._is_catching_up:
            self._is_catching_up = self._is_failing and self._try_again()
            if not self._is_failing and self._running is None:
                self._write_reports()

    def close(self) -> None:
        """Try for the last time, and say what is lost."""
        self.catch_up()
        self._write_reports()
        for recorder in self._unsaved:
            self._note_losses(recorder)
            with suppress(OSError):
                recorder.close()
        for run in self._finished:
            if run.is_behind:
                self._losses[run.folder.name] = "files that were deleted"
            run.close()
        self._unsaved, self._finished = [], []
        if self._losses:
            self._notify(Alert("error", "recording_incomplete", self._take_losses()))

    @property
    def _recorders(self) -> list[Recorder]:
        return [*self._unsaved, self._running] if self._running else list(self._unsaved)

    def _fail(self, what: str, text: str) -> None:
        self._is_failing = True
        if self._journal is not None:
            self._journal.withdraw()
        if what not in self._reported:
            self._reported.add(what)
            self._notify(Alert("error", "recording_failed", text))

    def _check_folders(self) -> bool:
        """Return False if a folder has gone since the last call."""
        journal = self._journal
        if journal is not None and journal.error is not None:
            error, journal.error = journal.error, None
            if not self._is_failing:
                with self.saving("the journal, which a restart needs"):
                    raise error
        gone = [each.files.name for each in self._recorders if not each.check_folder()]
        what = f"The folder of {', '.join(gone)}, or a file in it," if gone else None
        if journal is not None and self._output_folder_has_gone(journal):
            what = "The output folder"
            self._wants_finished_runs = True
        if what is None:
            return True
        text = (
            f"{what} has been deleted, moved or unmounted. The analysis goes on, and what the "
            "server still holds is being saved again under the same name."
        )
        self._fail("the folder", text)
        return False

    def _output_folder_has_gone(self, journal: Journal) -> bool:
        if journal.kept:
            return journal.has_moved
        return not self._wants_finished_runs and not is_there(journal.path.parent)

    def _check_finished_runs(self, now_s: float) -> None:
        """Let go of the runs that have been removed one by one, which is how room is made."""
        if self._wants_finished_runs:
            return
        for run in list(self._finished):
            if not run.is_behind and run.has_been_removed(now_s, _DELETING_S):
                self._finished.remove(run)
                run.close()
                text = (
                    f"The folder of {run.folder.name}, which was finished, has been deleted or "
                    "moved. It is not saved again, and a restart after a crash would need it."
                )
                self._notify(Alert("warning", "recording_removed", text))

    def _try_again(self) -> bool:
        """Do some catching up. Return whether there is more to do that may succeed."""
        if self._journal is not None:
            self._journal.withdraw()
        if self._wants_finished_runs:
            self._wants_finished_runs = False
            for finished in self._finished:
                finished.want_back()
        waiting: list[Recorder | FinishedRun] = [*reversed(self._recorders), *self._finished]
        has_succeeded = False
        for run in waiting:
            if run.is_behind and not has_succeeded:
                with self._trying_again():
                    run.catch_up()
                    has_succeeded = True
        for recorder in [each for each in self._unsaved if not each.is_behind]:
            self._unsaved.remove(recorder)
            self._close(recorder)
        if any(run.is_behind for run in waiting):
            return has_succeeded
        with self._trying_again():
            self._resume()
        return False

    def _trying_again(self) -> AbstractContextManager[None]:
        """Keep quiet about a fault that has been reported. That a folder has gone is another."""
        return self.saving("it again") if self._reported == {"the folder"} else suppress(OSError)

    def _resume(self) -> None:
        """All is saved: bring the journal back, and say so."""
        if self._running is not None:
            self._note_losses(self._running)
        if self._journal is not None:
            self._journal.rewrite()
        self._is_failing = False
        self._reported.clear()
        if self._losses:
            text = f"Saving works again. {self._take_losses()}"
            self._notify(Alert("warning", "recording_resumed", text))
        else:
            text = "Saving works again, and all that the server held is saved."
            self._notify(Alert("info", "recording_resumed", text))

    def _close(self, recorder: Recorder) -> None:
        with self.saving("the end of the run"):
            try:
                recorder.close()
            except OSError:
                recorder.failed_to_sync = True
                raise
        if self._is_failing:
            self._note_losses(recorder)
        if writer := self._report_writers.pop(recorder, None):
            self._reports_due.append((recorder.files, writer))
        if self._journal is not None:  # Only a server looks for its folders.
            self._finished.append(FinishedRun(recorder.files.folder))
            while len(self._finished) > _HELD_RUNS:
                self._finished.pop(0).close()

    def _write_reports(self) -> None:
        while self._reports_due:
            files, writer = self._reports_due.pop(0)
            with suppress(Exception):  # 'rtfmri report' makes it, or says why it cannot.
                writer(files)

    def _note_losses(self, recorder: Recorder) -> None:
        parts = []
        if volumes := recorder.unsaved_volumes:
            parts.append(f"volumes {ranges(volumes)}")
        if recorder.lost_seqs:
            parts.append(f"the messages with seq {ranges(recorder.lost_seqs)}")
        parts += recorder.unsaved_files
        if recorder.failed_to_sync:
            parts.append("perhaps data that the disk had accepted before it failed")
        name = recorder.files.name
        if parts:
            self._losses[name] = "; ".join(parts)
        if self._journal is not None and (parts or recorder.files.folder.name != name):
            self._journal.give_up()

    def _take_losses(self) -> str:
        losses, self._losses = self._losses, {}
        sentences = [f"{name} has lost {what}." for name, what in losses.items()]
        return " ".join([*sentences, "The scanner's files can be replayed."])
