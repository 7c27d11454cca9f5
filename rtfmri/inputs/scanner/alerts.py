"""What the operator is told about files that give no volume, and volumes that fit no run."""

from rtfmri.core.image import Volume
from rtfmri.core.results import Alert
from rtfmri.inputs.scanner.counting import ARRIVAL_SETTING
from rtfmri.inputs.scanner.numbering import NAMING_ADVICE
from rtfmri.inputs.scanner.volume_file import ImageFileError, IncompleteFile, SeriesSkipped


def refusal(error: ImageFileError | SeriesSkipped, name: str) -> Alert:
    """A file gives no volume. `name` is what `FileNamer` calls it, or one of its series' files."""
    if isinstance(error, SeriesSkipped | IncompleteFile):
        name = f"{name} and those like it" if error.number is None else f"series {error.number}"
    if isinstance(error, SeriesSkipped):
        return Alert("info", "series_skipped", f"Skipped {name}: {error}.")
    if isinstance(error, IncompleteFile):
        return Alert("warning", "volume_incomplete", f"A volume of {name} is not whole: {error}.")
    return Alert("warning", "unreadable_file", f"Cannot read {name}: {error}.")


def silence(seconds: float, more_expected: bool) -> Alert:
    text = f"No volume for {seconds:.0f} s: the run is over, or the export has stalled."
    return Alert("warning" if more_expected else "info", "no_volumes", text)


def late_in_run(volume: Volume) -> Alert:
    text = f"Volume {volume.index} came too late to be analysed. It is recorded."
    return Alert("warning", "volume_late", text, volume.index)


def late_after_run(volume: Volume) -> Alert:
    text = f"Volume {volume.index} of an earlier run came after its end, and is not recorded."
    return Alert("warning", "volume_late", text)


def changed(volume: Volume, corrected: bool) -> Alert:
    text = f"The file of volume {volume.index} changed after it was used. "
    if corrected:
        text += "The recording now holds the new version."
    else:
        text += "Its run has ended, and keeps the first version."
    if not volume.series.identified:
        text += f" {NAMING_ADVICE}"
    return Alert("warning", "volume_changed", text, volume.index)


def conflict(volume: Volume) -> Alert:
    return Alert("error", "volume_conflict", conflict_text(volume.index), volume.index)


def conflict_text(index: int, count: int | None = None) -> str:
    """Say that different volumes claim one index. `count` is how many are left out, if known."""
    left_out = "the others stay" if count is None else f"{count} more in this run stay"
    return (
        f"Different images claim to be volume {index}. The first is kept, and {left_out} in the "
        "export folder, neither recorded nor analysed. If they are further echoes or parts, export "
        "only one. If the scanner does not number its volumes, convert them to NIfTI and set "
        f"{ARRIVAL_SETTING}."
    )


def stray(index: int, own_series: bool) -> Alert:
    place = "far beyond the rest" if own_series else "of another series"
    return Alert("warning", "volume_stray", f"Left out a lone volume {index}, {place}.")


def series_repeated() -> Alert:
    text = "Files of a finished run came again, and are dropped. To rehearse, use a new subfolder."
    return Alert("info", "series_repeated", text)


def old_exam(number: int | None, during_run: bool) -> Alert:
    which = "a series" if number is None else f"series {number}"
    why = "came while a run went on" if during_run else "is old and came faster than a scan"
    text = (
        f"Left out {which}, which {why}, and any others with it: an exam seems to have been copied "
        "into the export folder. 'rtfmri replay' analyses such files, and 'rtfmri simulate' plays "
        "them as a rehearsal."
    )
    return Alert("warning", "old_exam", text)


def old_exam_analysed() -> Alert:
    text = (
        "This run's headers are over a day old, and its files came all at once. It is analysed as "
        "a rehearsal, and counts as a run. If an old exam was copied into the export folder by "
        "mistake, restart the server before the scan."
    )
    return Alert("warning", "old_exam", text)


def old_exam_gave_way() -> Alert:
    text = (
        "This run seems to be an old exam that is being copied into the export folder, and is "
        "ended for a series that comes at a scanner's pace. It still counts as a run, so check "
        "the role of the next."
    )
    return Alert("warning", "old_exam", text)


def foreign_nifti() -> Alert:
    text = f"Skipped NIfTI files that are no part of this run. {NAMING_ADVICE}"
    return Alert("warning", "series_skipped", text)


def surplus(length: int | None) -> Alert:
    text = (
        f"The scanner is sending more than the {length} volumes that the study "
        "sets. The rest stay in the export folder, and are neither recorded nor analysed."
    )
    return Alert("warning", "surplus_volumes", text)
