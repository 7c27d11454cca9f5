"""Where the server's and a paced replay's messages go: clients, bridges, dashboard and terminal."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Protocol, Self

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Listener, Message
from rtfmri.core.results import Alert, ResultsReady, RunRole
from rtfmri.inputs.study.schema.general import NetworkSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.outputs.bridges.host import Bridges
from rtfmri.outputs.dashboard.host import Dashboard
from rtfmri.outputs.net.publisher import Stream, is_loopback
from rtfmri.outputs.net.service import Service
from rtfmri.processing.device.selection import Devices
from rtfmri.server.controls import handle_command
from rtfmri.server.runner import Runner
from rtfmri.server.session import Session


class Display(Protocol):
    """Shows the operator what is going on."""

    def say(self, text: str) -> None:
        """Show a line that is no message."""

    def show(self, message: Message) -> None:
        """Note a message. This is on the feedback path, and must be quick."""

    def recall(self, messages: Iterable[Message]) -> None:
        """Take in the messages from before a restart, without showing them again."""

    def refresh(self) -> None:
        """Draw. This is called when nothing is urgent."""


class Publishers:
    """Everything that publishes: ZeroMQ, the bridges and the dashboard.

    Entering the ``with`` opens their ports, and raises `UserError` if one is taken.

    Parameters
    ----------
    settings : StudySettings
        Which of them are wanted, and where.
    stream : Stream, optional
        The messages of a killed server that is being continued.
    """

    def __init__(self, settings: StudySettings, stream: Stream | None = None) -> None:
        self._settings = settings
        self._stream = stream
        self._shown_outlook: Message = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.service = stack.enter_context(open_service(self._settings.network, self._stream))
            self._dashboard = stack.enter_context(Dashboard(self._settings))
            self._bridges = stack.enter_context(Bridges(self._settings))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.__exit__(*exception)  # type: ignore[arg-type]

    @property
    def listeners(self) -> list[Listener]:
        """What takes each message, the most urgent first."""
        return [self.service.publisher.publish, self._bridges.publish, self._dashboard.publish]

    def on_ready(self, ready: ResultsReady) -> None:
        """Let the bridges pass a volume on, now that its results are out."""
        self._bridges.on_ready(ready)

    def connect(self, runner: Runner, devices: Devices) -> str:
        """Serve the runner's maps, and return words for the line that says all is ready."""
        self.service.maps = runner.latest_map
        network, url = self._settings.network, self._dashboard.url
        text = f"publishing on {network.bind}:{network.port}. {devices}"
        return f"{text} Dashboard: {url}" if url else text

    def recall(self, history: Sequence[Message]) -> None:
        """Take in the messages from before a restart."""
        self._bridges.recall(history)
        for message in history:
            self._dashboard.publish(message)

    def warnings(self) -> list[Alert]:
        """Return an alert if other computers can read the messages."""
        network = self._settings.network
        if is_loopback(network.bind) or network.keys is not None:
            return []
        text = f"Listening on {network.bind} without encryption: anyone there can connect."
        return [Alert("warning", "unencrypted", text)]

    def attend(self, runner: Runner, end_run: Callable[[], object]) -> None:
        """Between volumes, take what apps, bridges and the operator have to say."""
        dashboard = self._dashboard
        for result in (*self.service.take_events(), *self._bridges.take_alerts()):
            runner.send(result)
        for app, picture in self.service.take_presences():
            dashboard.tell("presence", app=app, picture=picture)
        runner.attend_to_anatomy()
        dashboard.refresh(runner)
        dashboard.show_anatomy(runner.aligner.files(runner.reference))
        for request in dashboard.take_requests(runner.send):
            try:
                text = handle_command(request["order"], runner, end_run)
            except UserError as error:
                dashboard.tell("reply", id=request["id"], ok=False, text=str(error))
            else:
                dashboard.tell("reply", id=request["id"], ok=True, text=text)
        self.service.wants_pictures = dashboard.watched
        if (outlook := _outlook(runner.session)) != self._shown_outlook:
            self._shown_outlook = outlook
            dashboard.tell("schedule", **outlook)


def open_service(network: NetworkSettings, stream: Stream | None = None) -> Service:
    """Open the ZeroMQ ports, or raise `UserError`."""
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
    for result in runner.aligner.take_results():
        if isinstance(result, Alert) and result.level == "error":
            raise UserError(result.text)
        runner.send(result)


def _outlook(session: Session) -> Message:
    """Return the next run's role, what speaks against each role, and the ROIs' names."""
    return {
        "next": session.next_role.value,
        "objections": {role.value: session.objection(role) for role in RunRole},
        "rois": list(session.resources.roi_settings),
    }
