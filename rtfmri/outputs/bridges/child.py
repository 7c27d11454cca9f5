"""The process in which a bridge lives."""

from collections.abc import Callable

from rtfmri.core.errors import UserError, cause
from rtfmri.core.messages import Message
from rtfmri.core.worker import Parent
from rtfmri.inputs.study.schema.bridges import BRIDGES
from rtfmri.outputs.bridges.afni import AfniBridge
from rtfmri.outputs.bridges.base import Bridge, Outline
from rtfmri.outputs.bridges.files import FilesBridge
from rtfmri.outputs.bridges.lsl import LslBridge
from rtfmri.outputs.bridges.opennft import OpenNftBridge
from rtfmri.outputs.bridges.pyneal import PynealBridge
from rtfmri.outputs.bridges.run import BridgeRun
from rtfmri.outputs.bridges.tbv import TbvBridge

BRIDGE_CLASSES: dict[str, type[Bridge]] = {
    "tbv": TbvBridge,
    "pyneal": PynealBridge,
    "afni": AfniBridge,
    "opennft": OpenNftBridge,
    "lsl": LslBridge,
    "files": FilesBridge,
}
"""By the name of each one's table under ``[bridges]``."""


class Relay:
    """Turns messages into a bridge's calls. A fault is told once in a run, and stops nothing."""

    def __init__(self, bridge: Bridge, parent: Parent) -> None:
        self._bridge, self._parent = bridge, parent
        self._run: BridgeRun | None = None
        self._has_complained = False

    def take(self, packet: Message) -> None:
        """Take some messages and, after them, any word that a volume's results are out."""
        old, ready = packet["old"], packet["ready"]
        for message in packet["messages"]:
            self._take_message(message, old)
        if ready is not None and (run := self._run) is not None:
            for record in run.take_ready(ready["index"], ready["pending_signals"]):
                self._call(self._bridge.add, run, record, old)

    def _take_message(self, message: Message, old: bool) -> None:
        if message["type"] == "run_start":
            self._run = BridgeRun(message, self._bridge.awaited_signals())
            self._has_complained = False
            self._call(self._bridge.begin, self._run, old)
        elif (run := self._run) is not None:
            for record in run.take(message):
                self._call(self._bridge.add, run, record, old)
            if message["type"] == "run_end":
                self._run = None
                self._call(self._bridge.end, run)

    def _call(self, method: Callable[..., None], *arguments: object) -> None:
        try:
            method(*arguments)
        except Exception as error:
            if not self._has_complained:
                self._has_complained = True
                known = isinstance(error, UserError)
                self._parent.send({"trouble": str(error) if known else f"fails: {cause(error)}"})


def main() -> None:
    parent = Parent()
    packets = iter(parent)
    if (first := next(packets, None)) is None:
        return
    request = first.fields
    settings = BRIDGES[request["name"]].model_validate_json(request["settings"])
    try:
        bridge = BRIDGE_CLASSES[request["name"]](settings, Outline(**request["outline"]))
    except UserError as error:
        parent.send({"refusal": str(error)})
        return
    parent.send({"refusal": None})
    relay = Relay(bridge, parent)
    for fields, _ in packets:
        relay.take(fields)
    bridge.close()


if __name__ == "__main__":
    main()
