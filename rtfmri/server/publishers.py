"""What the server and a replay need from their surroundings."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Protocol, Self

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Message, Send, alert
from rtfmri.inputs.study.schema.general import NetworkSettings
from rtfmri.inputs.study.study import Plan
from rtfmri.outputs.bridges.host import Bridges
from rtfmri.outputs.dashboard.host import Dashboard
from rtfmri.outputs.net.publisher import Stream, is_loopback
from rtfmri.outputs.net.service import Service
from rtfmri.processing.device.selection import Devices
from rtfmri.server.controls import handle_command
from rtfmri.server.runner import Runner


class Display(Protocol):
    """Shows the operator what is going on."""

    def say(self, text: str) -> None: ...

    def show(self, message: Message) -> None:
        """Note a message. This is on the feedback path, and must be quick."""

    def recall(self, messages: Iterable[Message]) -> None:
        """Take in the messages from before a restart, without showing them again."""

    def refresh(self) -> None:
        """Draw. This is called when nothing is urgent."""


class Publishers:
    """Everything that publishes: ZeroMQ, the bridges and the dashboard. Use it in a ``with``."""

    def __init__(self, plan: Plan, stream: Stream | None = None) -> None:
        self._plan, self._stream = plan, stream
        self._outlook: Message = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.service = stack.enter_context(open_service(self._plan.study.network, self._stream))
            self._dashboard = stack.enter_context(Dashboard(self._plan.study))
            self._bridges = stack.enter_context(Bridges(self._plan))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.__exit__(*exception)  # type: ignore[arg-type]

    @property
    def listeners(self) -> list[Send]:
        return [self.service.publisher.publish, self._bridges.publish, self._dashboard.publish]

    def connect(self, runner: Runner, devices: Devices) -> str:
        """Serve the runner's maps, and return words for the line that says all is ready."""
        self.service.maps = runner.latest_map
        network, url = self._plan.study.network, self._dashboard.url
        text = f"publishing on {network.bind}:{network.port}. {devices}"
        return f"{text} Dashboard: {url}" if url else text

    def recall(self, history: Sequence[Message]) -> None:
        """Take in the messages from before a restart."""
        self._bridges.recall(history)
        for message in history:
            self._dashboard.publish(message)

    def warn_if_exposed(self, send: Send) -> None:
        network = self._plan.study.network
        if not is_loopback(network.bind) and network.keys is None:
            text = f"Listening on {network.bind} without encryption: anyone there can connect."
            send(alert("warning", "unencrypted", text))

    def attend(self, runner: Runner, end_run: Callable[[], object]) -> None:
        """Between volumes, take what apps, bridges and the operator have to say."""
        dashboard = self._dashboard
        for message in (*self.service.take_events(), *self._bridges.take_alerts()):
            runner.send(message)
        for app, picture in self.service.take_presences():
            dashboard.tell("presence", app=app, picture=picture)
        runner.attend_to_anatomy()
        dashboard.refresh(runner)
        dashboard.show_anatomy(runner.aligner.files(runner.reference))
        for news in dashboard.take_news():
            if news["type"] == "alert":
                runner.send(news)
                continue
            try:
                reply = {"ok": True, "text": handle_command(news["order"], runner, end_run)}
            except UserError as error:
                reply = {"ok": False, "text": str(error)}
            dashboard.tell("reply", id=news["id"], **reply)
        self.service.wants_pictures = dashboard.watched
        if (outlook := runner.schedule.outlook()) != self._outlook:
            self._outlook = outlook
            dashboard.tell("schedule", **outlook)


def open_service(network: NetworkSettings, stream: Stream | None = None) -> Service:
    return Service(
        network.bind,
        network.port,
        keys=network.keys,
        allow_unencrypted=network.allow_unencrypted,
        stream=stream,
    )


def align_first(runner: Runner, reference: SpatialImage | None, display: Display) -> None:
    """Wait for an alignment before any run. Refuse to go on without ROIs that need it."""
    if reference is None or not runner.aligner.is_in_use:
        return
    if runner.aligner.files(reference) is None:
        display.say("Aligning the anatomy.")
        runner.aligner.wait(reference)
    for message in runner.aligner.take_news():
        if message.get("level") == "error":
            raise UserError(message["text"])
        runner.send(message)


def warn_if_gpu_is_faulty(devices: Devices, send: Send) -> None:
    if devices.gpu_is_faulty:
        send(alert("warning", "gpu_unused", str(devices)))
