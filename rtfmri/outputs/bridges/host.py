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
_FORWARDED_TYPES = {"run_start", "volume", "roi", "feedback", "classification", "run_end"}


class Bridges:
    """Runs a study's bridges, each in a process of its own, and sends them the server's messages.

    Entering the ``with`` opens them, and raises `UserError` for any that cannot be opened. After
    that nothing waits for a bridge, and one that fails costs only an alert from `take_alerts`.

    Parameters
    ----------
    settings : StudySettings
        The study. Each table under ``[bridges]`` switches one on.
    """

    def __init__(self, settings: StudySettings) -> None:
        self._settings = settings
        self._workers: dict[str, Worker] = {}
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
        for worker in self._workers.values():
            worker.close(_CLOSE_TIMEOUT_S)

    def publish(self, message: Message) -> None:
        """Queue a message for each bridge. This never waits.

        They are not woken while a volume's feedback is being computed, as they would take its core.
        """
        if not self._workers or message["type"] not in _FORWARDED_TYPES:
            return
        self._already_sent = False
        self._unsent.append(message)
        if message["type"] in ("run_start", "run_end"):
            self._flush()

    def on_ready(self, ready: ResultsReady) -> None:
        """Wake the bridges, now that a volume's results are out."""
        if self._workers:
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
        """Yield what has gone wrong with the bridges. Call this between volumes."""
        while self._alerts:
            yield self._alerts.pop(0)
        for name, worker in list(self._workers.items()):
            try:
                while reply := worker.receive(0):
                    text = f"The {name} bridge {reply['trouble']}."
                    yield Alert("warning", "bridge_trouble", text)
            except WorkerGone as error:
                del self._workers[name]
                text = f"The {name} bridge is off until rtfmri is restarted: {error}."
                yield Alert("error", "bridge_failed", text)

    def _flush(self, ready: Message | None = None) -> None:
        messages, self._unsent = self._unsent, []
        if messages or ready:
            for worker in self._workers.values():
                worker.send(
                    {"messages": messages, "ready": ready, "already_sent": self._already_sent}
                )

    def _open(self) -> None:
        study = self._settings
        outline = {
            "rois": list(study.rois),
            "signals": [signal.describe(name) for name, signal in study.all_signals().items()],
            "volumes": study.scanner.volumes,
            "settle_s": study.feedback.settle_s,
        }
        for name, settings in study.bridges.chosen().items():
            if isinstance(settings, ListeningSettings):
                self._warn_if_exposed(name, settings.bind)
            worker = self._workers[name] = Worker("rtfmri.outputs.bridges.child")
            worker.send({"name": name, "settings": settings.model_dump_json(), "outline": outline})
        for name, worker in self._workers.items():
            if refusal := worker.refusal(_START_TIMEOUT_S):
                raise UserError(f"The {name} bridge cannot be opened: {refusal}.")

    def _warn_if_exposed(self, name: str, bind: str) -> None:
        if not is_loopback(bind, f"bridges.{name}"):
            text = f"The {name} bridge listens on {bind}: anyone there can read it."
            self._alerts.append(Alert("warning", "unencrypted", text))
