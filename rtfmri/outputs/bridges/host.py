"""The server's end of the bridges."""

from collections.abc import Iterator, Sequence
from typing import Self

from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message, alert
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.schema.bridges import ListeningSettings
from rtfmri.inputs.study.study import Plan
from rtfmri.outputs.net.publisher import is_loopback

_START_S, _FAREWELL_S = 60.0, 3.0
_PASSED_ON = {"run_start", "volume", "roi", "feedback", "classification", "alert", "run_end"}


class Bridges:
    """Entering the ``with`` opens a study's bridges, and refuses any that cannot be."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._workers: dict[str, Worker] = {}
        self._alerts: list[Message] = []
        self._unsent: list[Message] = []
        self._results: set[str] = set()
        self._due: set[str] = set()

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
            worker.close(_FAREWELL_S)

    def publish(self, message: Message) -> None:
        """Queue a message for each bridge. This never waits.

        They are not woken while a volume's feedback is being computed, as they would take its core.
        """
        kind = message["type"]
        if not self._workers or kind not in _PASSED_ON:
            return
        self._unsent.append(message)
        if kind == "run_start":
            fields = {"roi": "rois", "classification": "classes"}
            self._results = {result for result, field in fields.items() if message[field]}
        self._due = set(self._results) if kind == "volume" else self._due - {kind}
        if not self._due or kind in ("run_start", "alert", "run_end"):
            self._flush()

    def recall(self, history: Sequence[Message]) -> None:
        """Tell the bridges of the run that a killed server left unfinished, if there is one."""
        if history and (run := history[-1]["run"]) and history[-1]["type"] != "run_end":
            self._unsent = [m for m in history if m["run"] == run and m["type"] in _PASSED_ON]
            self._flush(old=True)

    def take_alerts(self) -> Iterator[Message]:
        """Call this between volumes. It also passes on what waited for a result that never came."""
        self._flush()
        while self._alerts:
            yield self._alerts.pop(0)
        for name, worker in list(self._workers.items()):
            try:
                while reply := worker.receive(0):
                    text = f"The {name} bridge {reply['trouble']}."
                    yield alert("warning", "bridge_trouble", text)
            except WorkerGone as error:
                del self._workers[name]
                text = f"The {name} bridge is off until rtfmri is restarted: {error}."
                yield alert("error", "bridge_failed", text)

    def _flush(self, old: bool = False) -> None:
        messages, self._unsent = self._unsent, []
        for worker in self._workers.values() if messages else ():
            worker.send({"messages": messages, "old": old})

    def _open(self) -> None:
        study = self._plan.study
        outline = {
            "rois": list(study.rois),
            "signals": [signal.describe(name) for name, signal in study.all_signals().items()],
            "volumes": study.scanner.volumes,
            "settle_s": study.feedback.settle_s,
        }
        for name, settings in study.bridges.chosen().items():
            if isinstance(settings, ListeningSettings) and not is_loopback(
                settings.bind, f"bridges.{name}"
            ):
                text = f"The {name} bridge listens on {settings.bind}: anyone there can read it."
                self._alerts.append(alert("warning", "unencrypted", text))
            worker = self._workers[name] = Worker("rtfmri.outputs.bridges.child")
            worker.send({"name": name, "settings": settings.model_dump_json(), "outline": outline})
        for name, worker in self._workers.items():
            if refusal := worker.refusal(_START_S):
                raise UserError(f"The {name} bridge cannot be opened: {refusal}.")
