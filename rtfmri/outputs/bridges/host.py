"""The server's end of the bridges: it starts their processes, and passes the messages on."""

from collections.abc import Iterator, Sequence
from typing import Self

from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, ResultsReady
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.schema.bridges import ListeningSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.outputs.net.publisher import is_loopback

_START_TIMEOUT_S = 60.0
_CLOSE_TIMEOUT_S = 3.0
_RESTARTS_PER_RUN = 3
_FORWARDED_TYPES = {"run_start", "volume", "roi", "feedback", "classification", "run_end"}


class _BridgeProcess:
    """The process of one bridge, which is started again if it ends."""

    def __init__(self, name: str, opening: Message) -> None:
        self.name = name
        self.worker: Worker | None = None
        self._opening = opening
        self._packets: list[Message] = []
        """Those of the run in progress, or else of the last."""
        self._delivered = 0
        """How many of them went to a living process."""
        self._restarts = 0
        self._is_restarting = False

    def start(self) -> Worker:
        """Start the process, and bring it up to date. This does not wait for it."""
        self.worker = Worker("rtfmri.outputs.bridges.child")
        self.worker.send(self._opening)
        delivered = self._packets[: self._delivered]
        messages = [message for packet in delivered for message in packet["messages"]]
        if messages and messages[-1]["type"] != "run_end":
            ready = delivered[-1]["ready"]
            self.worker.send({"messages": messages, "ready": ready, "already_sent": True})
        for packet in self._packets[self._delivered :]:
            self.worker.send(packet)
        self._delivered = len(self._packets)
        return self.worker

    def begin_run(self) -> None:
        self._packets = []
        self._delivered = 0
        self._restarts = 0

    def send(self, packet: Message) -> None:
        self._packets.append(packet)
        if self.worker is not None and self.worker.is_alive:
            self.worker.send(packet)
            self._delivered = len(self._packets)

    def take_alerts(self) -> Iterator[Alert]:
        """Yield what the process has to say. If it has ended, start it again."""
        try:
            yield from self._replies()
        except (WorkerGone, UserError) as error:
            yield from self._note_failure(str(error))
        if self.worker is None and self._restarts < _RESTARTS_PER_RUN:
            self._restarts += 1
            self._is_restarting = True
            try:
                self.start()
            except OSError as error:
                yield from self._note_failure(f"its process cannot start ({error.strerror})")

    def _replies(self) -> Iterator[Alert]:
        while self.worker is not None and (reply := self.worker.receive(0)):
            if "trouble" in reply:
                text = f"The {self.name} bridge {reply['trouble']}."
                yield Alert("warning", "bridge_trouble", text)
            elif reply["refusal"]:
                raise UserError(reply["refusal"])
            else:
                self._is_restarting = False
                text = f"The {self.name} bridge works again. A script may have to connect again."
                yield Alert("info", "bridge_restarted", text)

    def _note_failure(self, reason: str) -> Iterator[Alert]:
        if self.worker is not None:
            self.worker.close(0)
        self.worker = None
        if self._restarts >= _RESTARTS_PER_RUN:
            text = f"The {self.name} bridge is off until the next run begins: {reason}."
            yield Alert("error", "bridge_failed", text)
        elif not self._is_restarting:
            text = f"The {self.name} bridge is being started again: {reason}."
            yield Alert("error", "bridge_failed", text)


class Bridges:
    """Runs a study's bridges, each in a process of its own, and sends them the server's messages.

    Entering the ``with`` opens them, and raises `UserError` for any that cannot be opened. After
    that nothing waits for a bridge. If one dies, `take_alerts` says so and starts it again.

    Parameters
    ----------
    settings : StudySettings
        The study. Each table under ``[bridges]`` switches one on.
    """

    def __init__(self, settings: StudySettings) -> None:
        self._settings = settings
        self._processes: list[_BridgeProcess] = []
        self._alerts: list[Alert] = []
        self._unsent: list[Message] = []
        self._already_sent = False
        """Whether all that the bridges have had of this run went out before a restart."""

    def __enter__(self) -> Self:
        try:
            self._open()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._flush()
        for process in self._processes:
            if process.worker is not None:
                process.worker.close(_CLOSE_TIMEOUT_S)

    def publish(self, message: Message) -> None:
        """Queue a message for each bridge. This never waits.

        They are not woken while a volume's feedback is being computed, as they would take its core.
        """
        if not self._processes or message["type"] not in _FORWARDED_TYPES:
            return
        if message["type"] == "run_start":
            for process in self._processes:
                process.begin_run()
        self._already_sent = False
        self._unsent.append(message)
        if message["type"] in ("run_start", "run_end"):
            self._flush()

    def on_ready(self, ready: ResultsReady) -> None:
        """Wake the bridges, now that a volume's results are out."""
        if self._processes:
            self._flush({"index": ready.index, "pending_signals": sorted(ready.pending_signals)})

    def recall(self, history: Sequence[Message]) -> None:
        """Tell the bridges of the run that a killed server left unfinished, if there is one."""
        if not history or history[-1]["run"] is None or history[-1]["type"] == "run_end":
            return
        run = history[-1]["run"]
        self._unsent = [
            message
            for message in history
            if message["run"] == run and message["type"] in _FORWARDED_TYPES
        ]
        self._already_sent = True
        self._flush()

    def take_alerts(self) -> Iterator[Alert]:
        """Yield what has happened to the bridges, and restart any that died. Call this often."""
        while self._alerts:
            yield self._alerts.pop(0)
        for process in self._processes:
            yield from process.take_alerts()

    def _flush(self, ready: Message | None = None) -> None:
        messages, self._unsent = self._unsent, []
        if messages or ready:
            packet = {"messages": messages, "ready": ready, "already_sent": self._already_sent}
            for process in self._processes:
                process.send(packet)

    def _open(self) -> None:
        study = self._settings
        outline = {
            "rois": list(study.rois),
            "signals": [signal.describe(name) for name, signal in study.all_signals().items()],
            "volumes": study.scanner.volumes,
            "settle_s": study.feedback.settle_s,
        }
        workers = {}
        for name, settings in study.bridges.chosen().items():
            if isinstance(settings, ListeningSettings):
                self._warn_if_exposed(name, settings.bind)
            opening = {"name": name, "settings": settings.model_dump_json(), "outline": outline}
            self._processes.append(_BridgeProcess(name, opening))
            workers[name] = self._processes[-1].start()
        for name, worker in workers.items():
            if refusal := worker.refusal(_START_TIMEOUT_S):
                raise UserError(f"The {name} bridge cannot be opened: {refusal}.")

    def _warn_if_exposed(self, name: str, bind: str) -> None:
        if not is_loopback(bind, f"bridges.{name}"):
            text = f"The {name} bridge listens on {bind}: anyone there can read it."
            self._alerts.append(Alert("warning", "unencrypted", text))
