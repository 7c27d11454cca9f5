"""The table of motion and quality, with fMRIPrep's column names."""

from rtfmri.core.messages import Message

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_COLUMNS = (*MOTION_COLUMNS, "framewise_displacement", "dvars", "global_signal")
_EMPTY_ROW = "\t".join(["n/a"] * len(_COLUMNS)) + "\n"


class ConfoundsTable:
    """Gives the text of a table with one row for each volume of the recorded series."""

    header = "\t".join(_COLUMNS) + "\n"

    def __init__(self) -> None:
        self._rows = 0
        self._has_values = False

    def pad(self, count: int) -> str:
        """Return empty rows, up to a total of `count`."""
        missing, self._rows = count - self._rows, max(count, self._rows)
        return _EMPTY_ROW * missing

    def row(self, volume: Message) -> str:
        """Return the row of a ``volume`` message, after empty rows for any volumes without one."""
        if not (volume["usable"] or volume["spiked"]):
            return self.pad(volume["index"] + 1)
        changes = [volume["fd"], volume["dvars"]] if self._has_values else ["n/a", "n/a"]
        cells = [*volume["motion"], *changes, volume["global_signal"]]
        text = self.pad(volume["index"]) + "\t".join(map(str, cells)) + "\n"
        self._rows, self._has_values = self._rows + 1, True
        return text
