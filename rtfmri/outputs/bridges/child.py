"""A bridge's process: it opens one bridge, and turns the server's packets into its calls."""

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

from rtfmri.core.errors import UserError, cause
from rtfmri.core.messages import Message
from rtfmri.core.worker import Parent
from rtfmri.inputs.study.schema.bridges import BRIDGES
from rtfmri.outputs.bridges.base import Bridge, StudyOutline
from rtfmri.outputs.bridges.records import BridgeRun


def open_bridge(request: Message) -> Bridge:
    """Open the bridge that the server's first packet asks for, from the module of its name."""
    name = request["name"]
    bridge_class = import_module(f"rtfmri.outputs.bridges.{name}").BRIDGE
    settings = BRIDGES[name].model_validate_json(request["settings"])
    return bridge_class(settings, StudyOutline(**request["outline"]))


class Relay:
    """Turns the server's packets into calls of a bridge.

    An error in the bridge stops nothing. The first of each run is given to `reply`, for the server.
    """

    def __init__(self, bridge: Bridge, reply: Callable[[Message], None]) -> None:
        self._bridge = bridge
        self._reply = reply
        self._run: BridgeRun | None = None
        self._has_reported_error = False

    def take(self, packet: Message) -> None:
        """Take a packet's messages, and then its notice that a volume's results are out, if any."""
        # The run is brought up to date before any call, so that no script finds it in the past.
        for method, *arguments in list(self._calls(packet)):
            self._call(method, *arguments)

    def _calls(self, packet: Message) -> Iterator[tuple[Any, ...]]:
        """Add a packet to the run. Yield the bridge's methods that are due, with arguments."""
        bridge, already_sent = self._bridge, packet["already_sent"]
        for message in packet["messages"]:
            if message["type"] == "run_start":
                self._run = BridgeRun(message, bridge.awaited_signals())
                self._has_reported_error = False
                yield bridge.begin, self._run, already_sent
            elif (run := self._run) is not None:
                for record in run.take(message):
                    yield bridge.add, run, record, already_sent
                if message["type"] == "run_end":
                    self._run = None
                    yield bridge.end, run
        ready = packet["ready"]
        if ready is not None and (run := self._run) is not None:
            for record in run.take_ready(ready["index"], ready["pending_signals"]):
                yield bridge.add, run, record, already_sent

    def _call(self, method: Callable[..., None], *arguments: object) -> None:
        try:
            method(*arguments)
        except Exception as error:
            if self._has_reported_error:
                return
            self._has_reported_error = True
            text = str(error) if isinstance(error, UserError) else f"fails: {cause(error)}"
            self._reply({"trouble": text})


def main() -> None:
    parent = Parent()
    packets = iter(parent)
    if (first := next(packets, None)) is None:
        return
    try:
        bridge = open_bridge(first.fields)
    except UserError as error:
        parent.send({"refusal": str(error)})
        return
    parent.send({"refusal": None})
    relay = Relay(bridge, parent.send)
    for packet in packets:
        relay.take(packet.fields)
    bridge.close()


if __name__ == "__main__":
    main()
