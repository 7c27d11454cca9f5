"""Numbering, recording and publishing messages. A fault in saving never stops them."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rtfmri.core.errors import cause
from rtfmri.core.messages import TRUE, VERSION, Message, Send, alert, encode
from rtfmri.outputs.recording.journal import Journal
from rtfmri.outputs.recording.recorder import Recorder


class Dispatcher:
    """A message is written down before it goes out, so no client knows more than the disk does."""

    def __init__(
        self, listeners: Sequence[Send], journal: Journal | None = None, seq: int = 0
    ) -> None:
        self.journal = journal
        self.run: str | None = None
        self.recorder: Recorder | None = None
        self._listeners = listeners
        self._seq = seq
        self._reported: set[tuple[str | None, str]] = set()
        self._unsent: list[Message] = []

    def send(self, message: Message) -> None:
        """Complete a message, record it and publish it."""
        self.publish(self.record(message))

    def record(self, message: Message) -> Message:
        envelope = {"version": VERSION, "run": self.run, "seq": self._seq + 1, "time": time.time()}
        stamped = {"type": message["type"], **envelope, **message}
        true = stamped.pop(TRUE, None)
        line = encode(stamped)  # First, so that a message that cannot be sent uses up no number.
        self._seq += 1
        if self.recorder is not None:
            if true is not None:
                with self.saving("messages"):
                    self.recorder.add_true_message(encode(stamped | true))
            with self.saving("messages"):
                self.recorder.add_message(stamped, line)
        elif self.journal is not None:
            self.journal.add_line(line)
        return stamped

    def publish(self, stamped: Message) -> None:
        for listener in self._listeners:
            listener(stamped)
        self.send_faults()

    def send_faults(self) -> None:
        while self._unsent:
            self.send(self._unsent.pop(0))

    @contextmanager
    def saving(self, what: str) -> Iterator[None]:
        """Turn a failure to write into one alert per run, to follow the message in hand."""
        try:
            yield
        except OSError as error:
            if self.journal is not None:
                self.journal.discard()  # A run cannot be rebuilt from half a recording.
            if (self.run, what) not in self._reported:
                self._reported.add((self.run, what))
                text = (
                    f"Cannot save {what}: {cause(error)}. The analysis goes on. "
                    "Keep the scanner's files, to replay them later."
                )
                self._unsent.append(alert("error", "recording_failed", text))
