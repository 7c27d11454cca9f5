"""Turning results into messages, and numbering, recording and publishing them."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from rtfmri.core.messages import VERSION, Listener, Message, encode
from rtfmri.core.results import Alert, Publishable, ResultsReady
from rtfmri.outputs.recording.journal import Journal
from rtfmri.outputs.recording.recorder import Recorder
from rtfmri.outputs.recording.storage import Storage


class Dispatcher:
    """The one way out for every result: to the disk first, and then to the listeners.

    So no client knows more than the disk does. A fault in saving never stops a message.

    Parameters
    ----------
    listeners : sequence of callable
        Each gets every message, in this order.
    journal : Journal, optional
        Keeps the messages that belong to no run.
    seq : int
        The number of the last message that was sent before a restart.
    on_ready : callable, optional
        Is told when a volume's feedback and classification have all been sent.

    Attributes
    ----------
    run : str or None
        The name of the run in progress.
    recorder : Recorder or None
        Its recorder.
    storage : Storage
        Makes the recorders, and looks after them when the disk fails.
    """

    def __init__(
        self,
        listeners: Sequence[Listener],
        journal: Journal | None = None,
        seq: int = 0,
        on_ready: Callable[[ResultsReady], None] | None = None,
    ) -> None:
        self.journal = journal
        self.seq = seq
        self.on_ready = on_ready
        self.run: str | None = None
        self.recorder: Recorder | None = None
        self._listeners = listeners
        self._unsent_faults: list[Alert] = []
        self.storage = Storage(journal, self._unsent_faults.append)

    def send(self, result: Publishable, timing: Message | None = None) -> None:
        """Record a result and publish it. `timing` has further fields, such as its latency."""
        self.publish(self.record(result, timing))

    def record(self, result: Publishable, timing: Message | None = None) -> Message:
        """Give a result its number and time, write it down, and return its message."""
        message = {
            "type": result.TYPE,
            "version": VERSION,
            "run": self.run,
            "seq": self.seq + 1,
            "time": time.time(),
            **result.to_message(),
            **(timing or {}),
        }
        line = encode(message)  # First, so that a message that cannot be sent uses up no number.
        self.seq += 1
        if self.recorder is not None:
            true_line = None
            if result.true_result is not None:
                true_line = encode(message | result.true_result.to_message())
            with self.saving("messages"):
                self.recorder.add_message(message, line, true_line)
        elif self.journal is not None:
            self.journal.add_line(line)
        return message

    def publish(self, message: Message) -> None:
        """Give the listeners a message that has been recorded."""
        for listener in self._listeners:
            listener(message)
        self.send_faults()

    def send_faults(self) -> None:
        """Send the alerts that `saving` has put by."""
        while self._unsent_faults:
            self.send(self._unsent_faults.pop(0))

    def saving(self, what: str) -> AbstractContextManager[None]:
        """Turn a failure to write into one alert per run, to follow the message in hand."""
        return self.storage.saving(what)

    def attend_to_disk(self, now_s: float) -> None:
        """Between volumes, look after the recordings, and send what there is to say of them."""
        self.storage.attend(now_s)
        self.send_faults()

    def close(self) -> None:
        """Try once more to save what waits for the disk, and say what is lost if that fails."""
        self.storage.close()
        self.send_faults()
