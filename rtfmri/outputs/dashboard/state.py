"""All that the pages can be told. Any thread may call any method."""

import base64
import queue
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from rtfmri.core.messages import Message, encode
from rtfmri.core.worker import Packet
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles

if TYPE_CHECKING:
    from rtfmri.outputs.dashboard.scene import Scene

_PAGE_MESSAGES = 5000
_KEPT_NOTICES = 200
_WANTED_S, _PRESENT_S, _ORDER_S = 2.0, 3.0, 10.0
_MOST_APPS = 20
_NOTICES = ("alert", "operator", "calibration", "localizer", "alignment")
_UNUSED = ("roi", "analysis", "app_event")


class DashboardState:
    """Holds the messages of the newest run, and the notices from before it."""

    def __init__(self, settings: Message, tell_server: Callable[[Message], None]) -> None:
        self._settings, self._tell_server = settings, tell_server
        self._lock = threading.Lock()
        self._epoch = secrets.token_hex(4)
        """Changes whenever `_log` begins anew, so that a page knows to do so too."""
        self._log: list[bytes] = []
        self._notices: deque[bytes] = deque(maxlen=_KEPT_NOTICES)
        self._start: Message = {}
        self._volumes: list[Message] = []
        self._space: Packet | None = None
        self._alignment: str | None = None
        self._scene: Scene | None = None
        self._maps: dict[tuple[str, bool], Packet] = {}
        self._wanted: dict[tuple[str, bool] | str, float] = {}
        self._schedule: Message = {}
        self._apps: dict[str, Message] = {}
        self._replies: dict[int, queue.SimpleQueue[Message]] = {}
        self._orders = count()

    @property
    def is_watched(self) -> bool:
        return bool(self._wanted)

    def take(self, packet: Packet) -> None:
        """Take in a packet from the server."""
        fields = packet.fields
        with self._lock:
            if (kind := fields["kind"]) == "messages":
                for message in fields["messages"]:
                    self._add(message)
            elif kind == "space" and fields["run"] == self._start.get("run"):
                self._space, self._scene = packet, None
            elif kind == "alignment":
                self._alignment, self._scene = fields["name"], None
            elif kind == "map":
                self._maps[fields["contrast"], fields["window"]] = packet
            elif kind == "schedule":
                self._schedule = fields
            elif kind == "presence":
                self._note_app(fields["app"], fields["picture"])
            elif kind == "reply" and fields["id"] in self._replies:
                self._replies[fields["id"]].put(fields)

    def state(self, epoch: str, since: int, maps: list[tuple[str, bool]], page: str) -> bytes:
        """Return JSON with the messages that a page lacks, and note what it is showing."""
        now = time.monotonic()
        with self._lock:
            known = [key for key in maps if key[0] in self._start.get("contrasts", ())]
            self._wanted |= dict.fromkeys([*known, page], now)
            since = since if epoch == self._epoch else 0
            messages = self._log[since : since + _PAGE_MESSAGES]
            limits = ("fd_alert_mm", "censor_fd_mm", "bridges")
            head = {
                "epoch": self._epoch,
                "now": time.time(),
                "more": since + len(messages) < len(self._log),
                "schedule": self._schedule,
                "has_images": self._space is not None,
                "alignment": self._alignment,
                "maps": [
                    self._maps[key].fields["index"] if key in self._maps else None for key in maps
                ],
                "apps": [
                    {"name": name, "pictures": app["pictures"]}
                    for name, app in self._apps.items()
                    if now - app["seen"] < _PRESENT_S
                ],
                **{key: self._settings[key] for key in limits},
                **{key: self._settings["glm"][key] for key in ("threshold_z", "window_volumes")},
            }
        return encode(head)[:-1] + b',"messages":[' + b",".join(messages) + b"]}"

    def scene(self) -> "Scene | None":
        """Return the newest run's images. The libraries for them are loaded when first needed."""
        from rtfmri.outputs.alignment.files import BRAIN
        from rtfmri.outputs.dashboard.scene import Scene

        with self._lock:
            if self._scene is None and self._space is not None:
                aligned = self._files(self._alignment)
                settings = self._settings | {"t1": aligned and aligned[BRAIN]}
                self._scene = Scene(self._space, self._start, self._volumes, settings)
            return self._scene

    def z_map(self, contrast: str, window: bool) -> Packet | None:
        return self._maps.get((contrast, window))

    def picture(self, app: str) -> bytes | None:
        return self._apps.get(app, {}).get("picture")

    def report_path(self, of_alignment: bool) -> Path | None:
        """Return where the page of the newest run, or of its alignment, is or will be."""
        files = self._files(self._alignment if of_alignment else self._start.get("run"))
        return None if files is None else files[layout.REPORT]

    def order(self, order: Message) -> Message:
        """Pass an order to the server, and wait for its reply."""
        number, replies = next(self._orders), queue.SimpleQueue[Message]()
        self._replies[number] = replies
        self._tell_server({"type": "order", "id": number, "order": order})
        try:
            return replies.get(timeout=_ORDER_S)
        except queue.Empty:
            return {"ok": False, "text": "The server is busy, and will do this when it can."}
        finally:
            with self._lock:
                del self._replies[number]

    def keep_asking(self) -> None:
        """Tell the server what open pages show, so that it sends no maps or pictures in vain."""
        asked: Message = {"maps": [], "pictures": False}
        while True:
            time.sleep(0.1)
            with self._lock:
                since = time.monotonic() - _WANTED_S
                self._wanted = {key: at for key, at in self._wanted.items() if at > since}
                maps = sorted(key for key in self._wanted if isinstance(key, tuple))
                wanted = {"maps": maps, "pictures": "operator" in self._wanted}
            if wanted != asked:
                self._tell_server({"type": "wanted", **(asked := wanted)})

    def _files(self, name: str | None) -> RunFiles | None:
        return None if name is None else RunFiles(Path(self._settings["out"]) / name, name)

    def _add(self, message: Message) -> None:
        kind = message["type"]
        if kind == "run_start":
            self._epoch, self._log = secrets.token_hex(4), list(self._notices)
            self._start, self._volumes, self._maps = message, [], {}
            self._space = self._scene = None
        elif kind == "volume":
            self._volumes.append({key: message[key] for key in ("index", "matrix", "usable")})
            message = {key: value for key, value in message.items() if key != "matrix"}
        elif kind == "app_event" and message["app"] != "operator":
            self._note_app(message["app"], None)
        if kind not in _UNUSED:
            self._log.append(encode(message))
        if kind in _NOTICES:
            self._notices.append(self._log[-1])

    def _note_app(self, name: str, picture: str | None) -> None:
        app = self._apps.pop(name, {"pictures": 0}) | {"seen": time.monotonic()}
        with suppress(ValueError):
            if picture:
                app |= {"picture": base64.b64decode(picture), "pictures": app["pictures"] + 1}
        self._apps = dict([*self._apps.items(), (name, app)][-_MOST_APPS:])
