"""Finding where a run of NIfTI files began, if it was under way when the server started.

Files that lie in the folder at start-up are not analysed. But without counting them, the first new
file would pass for the run's first volume, and the design would be shifted.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from rtfmri.inputs.scanner.counting import LOOK_AHEAD_FILES, NamedFile, RunCounter
from rtfmri.inputs.scanner.listing import stamp
from rtfmri.inputs.scanner.nifti_names import may_be_numbered, parse_name, similar_names_before
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S, RunLimits
from rtfmri.inputs.scanner.reader import is_candidate, natural_order
from rtfmri.inputs.scanner.volume_file import digest

DOUBTFUL_PAUSE_S = 120.0
"""A shorter pause in a folder's files may have been a stall, and a longer one parts two runs."""


@dataclass(frozen=True)
class StartOfRun:
    """The part of a run that came before one of its files."""

    counter: RunCounter
    """Has counted that part."""
    files_before: int = 0
    follows_a_run: bool = False
    """Whether the folder holds an earlier run, which explains a counter that starts high."""


@dataclass(frozen=True)
class EarlierFiles:
    """Looks in a file's folder for the files of its run that the server has not been given."""

    limits: RunLimits
    by_arrival: bool
    is_volume: Callable[[Path, str | None], bool]
    """Tells whether a file may hold a wanted volume, and of a matrix if one is given."""
    is_known_run: Callable[[str], bool]
    """Tells whether a series key is that of a run from before a restart."""

    def find_start(self, file: NamedFile, matrix: str | None, tr_s: float | None) -> StartOfRun:
        """Return the start of a file's run: as far back as files follow one another closely."""
        earlier = self._files_before(file)
        if self.is_known_run(digest(file.path, matrix)):
            return StartOfRun(RunCounter(file), follows_a_run=next(earlier, None) is not None)
        patience_s = self.limits.patience_s(tr_s or TYPICAL_TR_S)
        files, before = [file], []
        for each in earlier:
            pause_s = abs(files[-1].modified_s - each.modified_s)
            if pause_s >= patience_s and not self._is_labelled(file):
                before = [*islice(earlier, 1), each]
                break
            files.append(each)
        files.reverse()
        # Names come first, so that the headers of other runs need not be read.
        *_, files = self._split(files, matrix, tr_s, None)
        wanted = [each for each in files[:-1] if self.is_volume(each.path, matrix)]
        *ended, files = self._split([*wanted, file], matrix, tr_s, self.limits.volumes)

        counter = RunCounter(files[0])
        counter.tr_s = tr_s
        if not self.by_arrival:
            for number, each in enumerate(files[:-1]):
                counter.index(each, files[number + 1 : number + LOOK_AHEAD_FILES])
        counts_on = bool(before) and self._counts_on(before, files[0])
        if counts_on and not wanted:
            pause_s = file.modified_s - before[-1].modified_s
            if 0 < pause_s < DOUBTFUL_PAUSE_S:
                everything = [*reversed(list(earlier)), *before, file]
                *_, same_run = self._split(everything, None, tr_s, self.limits.volumes)
                if len(same_run) > 1:
                    counter.warn(may_be_rest(pause_s))
        return StartOfRun(counter, len(files) - 1, follows_a_run=counts_on or bool(ended))

    def _is_labelled(self, file: NamedFile) -> bool:
        """Tell whether a name gives its run, so that neither pauses nor lengths need to."""
        return file.name.has_run_label and not self.by_arrival

    def _counts_on(self, before: list[NamedFile], file: NamedFile) -> bool:
        """Tell whether a file's name goes on from those of the last two files before it."""
        if self.by_arrival:
            return False
        *_, same_run = self._split([*before, file], None, None, None)
        return len(same_run) > 1

    def _files_before(self, file: NamedFile) -> Iterator[NamedFile]:
        """Yield the files in the folder that may have come before this one, the latest first.

        The run's first volume waits for this, so a file is looked at only when it is asked for.
        """
        folder = file.path.parent
        if not self.by_arrival and not any(number.value for number in file.name.numbers):
            return
        try:
            names = os.listdir(folder)  # noqa: PTH208  A Path for each old file costs too much.
        except OSError:
            return
        if self.by_arrival:
            names = _written_before(file, names)
        else:
            names = similar_names_before(file.path, names)
        for path in (folder / name for name in reversed(names)):
            name = parse_name(path)
            if (self.by_arrival or name.pattern == file.name.pattern) and (status := stamp(path)):
                yield NamedFile(path, name, status.modified_ns / 1e9, file.noticed_s)

    def _split(
        self, files: list[NamedFile], matrix: str | None, tr_s: float | None, length: int | None
    ) -> list[list[NamedFile]]:
        """Split files into runs by their names, and after every `length` volumes."""
        runs: list[list[NamedFile]] = []
        counter = None
        for number, file in enumerate(files):
            index = None
            if self.by_arrival and runs:
                index = len(runs[-1])
            elif counter is not None and counter.steps_ahead(file) is not None:
                index = counter.index(file, files[number + 1 : number + LOOK_AHEAD_FILES])
            if length is not None and (index or 0) >= length and not self._is_labelled(file):
                index = None
            if index is None or self.is_known_run(digest(file.path, matrix)):
                runs.append([])
                counter = RunCounter(file)
                counter.tr_s = tr_s
            runs[-1].append(file)
        return runs


def may_be_rest(pause_s: float) -> str:
    """Return the warning for a new run that may be the rest of the last."""
    return (
        f"The file names count on from earlier ones after a pause of {pause_s:.0f} s, which is "
        "taken as the start of a new run. If the export only stalled, the design is shifted: "
        "set scanner.volumes, raise scanner.end_after_s, or put the run in the names, as in "
        "run-2_vol-0001.nii."
    )


def _written_before(file: NamedFile, names: list[str]) -> list[str]:
    """Return the names of the images beside a file that were written before it, in order."""
    written = []
    for name in names:
        if name != file.path.name and may_be_numbered(name) and is_candidate(name):
            path = file.path.with_name(name)
            if status := stamp(path):
                written.append((status.modified_ns / 1e9, natural_order(path), name))
    own = (file.modified_s, natural_order(file.path), file.path.name)
    return [each[-1] for each in sorted(written) if each < own]
