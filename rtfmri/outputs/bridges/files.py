"""The bridge for scripts that watch a folder: one small file for each volume."""

import tempfile
from contextlib import suppress
from itertools import count

from rtfmri.core.errors import UserError, cause
from rtfmri.core.messages import encode
from rtfmri.inputs.study.schema.bridges import FilesSettings
from rtfmri.outputs.bridges.base import Bridge
from rtfmri.outputs.bridges.records import BridgeRun, VolumeRecord
from rtfmri.outputs.recording.writing import write_atomically


class FilesBridge(Bridge[FilesSettings]):
    """Writes each volume's results to a file in the run's folder, and again to ``latest``.

    A file that can be seen is complete.
    """

    def open(self) -> None:
        folder = self.settings.folder
        self._latest = folder / f"latest.{self.settings.format}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            self._latest.unlink(missing_ok=True)
        except OSError as error:
            raise UserError(f"it cannot write in its folder ({cause(error)})") from error

    def awaited_signals(self) -> list[str]:
        return [self.signal] if self.settings.format == "txt" else self.outline.signal_names

    def begin(self, run: BridgeRun, already_sent: bool) -> None:
        """Move aside any files from another session's run, which would pass for feedback."""
        folder = self.settings.folder / run.start["run"]
        if not already_sent and any(folder.glob("vol-*")):
            choices = (folder / f"earlier-{number}" for number in count(1))
            aside = next(path for path in choices if not path.exists())
            aside.mkdir()
            for path in list(folder.glob("vol-*")):
                path.rename(aside / path.name)

    def add(self, run: BridgeRun, record: VolumeRecord, already_sent: bool) -> None:
        if self.settings.format == "txt":
            content = f"{record.feedback(self.signal)['level']:.6f}".encode()
        else:
            content = encode(record.summary(self.outline.signal_names))
        folder = self.settings.folder / run.start["run"]
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / f"vol-{record.index:04d}.{self.settings.format}", content + b"\n")
        if record is run.records[-1]:
            with suppress(PermissionError):  # On Windows, while a script has it open.
                write_atomically(self._latest, content + b"\n")


BRIDGE = FilesBridge
