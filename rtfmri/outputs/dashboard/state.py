"""What the dashboard knows of the server, kept for the pages to ask for."""

import base64
import queue
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from rtfmri.core.censoring import Censoring, CensorRule
from rtfmri.core.messages import Message, encode
from rtfmri.core.worker import Packet
from rtfmri.outputs.dashboard.notices import NOTICE_TYPES, NoticeLog
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles

if TYPE_CHECKING:
    from rtfmri.outputs.dashboard.scene import Scene

MapKey = tuple[str, bool]
"""A z-map's contrast, and whether it is of the sliding window and not of the whole run."""
_Key = TypeVar("_Key")

_MESSAGES_PER_ANSWER = 5000
_PAGE_TIMEOUT_S = 2.0
"""A page or a map that has not been asked for in so long is no longer shown."""
_APP_TIMEOUT_S = 3.0
"""An app that has been silent for so long is no longer listed."""
_REPLY_TIMEOUT_S = 10.0
_REPORT_EVERY_S = 0.1
_MOST_APPS = 20
_UNSHOWN_TYPES = ("roi", "analysis", "app_event")


@dataclass
class _AppPresence:
    """When an app was last heard from, and the newest JPEG picture of its screen."""

    seen_s: float = 0.0
    picture: bytes | None = None
    picture_count: int = 0


class DashboardState:
    """Holds the newest run's messages and maps for the pages, and passes their commands on.

    Notices, such as alerts, are kept from earlier runs too. Any thread may call any method.

    Parameters
    ----------
    settings
        The first packet from `rtfmri.outputs.dashboard.host.Dashboard`.
    tell_server
        Sends a message to the server's process.
    """

    def __init__(self, settings: Message, tell_server: Callable[[Message], None]) -> None:
        self._settings = settings
        self._tell_server = tell_server
        self._lock = threading.Lock()
        self._epoch = secrets.token_hex(4)
        """Changes with the run and with its reference, so that a page knows to begin anew."""
        self._log: list[bytes] = []
        """The messages for the pages, each as JSON."""
        self._notices = NoticeLog()
        self._notices_as_of = 0
        """A page that has fewer of the messages than this lacks the newest notices."""
        self._censor_rule = CensorRule.of_study(
            settings["fd_alert_mm"], settings["censor_fd_mm"], settings["censor_after"]
        )
        self._censoring = Censoring(self._censor_rule, tr_s=None, skip=0)
        self._run_start: Message = {}
        self._volumes: list[Message] = []
        self._space: Packet | None = None
        """The run's reference image, brain mask and ROIs."""
        self._alignment: str | None = None
        self._t1_alignments: set[str] = set()
        """The names of the alignments that were made with a T1 image."""
        self._scene: Scene | None = None
        self._maps: dict[MapKey, Packet] = {}
        self._maps_asked_s: dict[MapKey, float] = {}
        self._pages_asked_s: dict[str, float] = {}
        self._schedule: Message = {}
        self._apps: dict[str, _AppPresence] = {}
        """By name, with the one last heard from at the end."""
        self._replies: dict[int, queue.SimpleQueue[Message]] = {}
        self._command_numbers = count()

    @property
    def is_watched(self) -> bool:
        """Whether any page is open."""
        return bool(self._pages_asked_s)

    def take(self, packet: Packet) -> None:
        """Take in a packet from the server."""
        fields = packet.fields
        kind = fields["kind"]
        with self._lock:
            if kind == "messages":
                for message in fields["messages"]:
                    self._add_message(message)
            elif kind == "space" and fields["run"] == self._run_start.get("run"):
                self._take_space(packet)
            elif kind == "alignment":
                self._alignment = fields["name"]
                self._scene = None
            elif kind == "map":
                self._maps[fields["contrast"], fields["window"]] = packet
            elif kind == "schedule":
                self._schedule = fields
            elif kind == "presence":
                self._note_app(fields["app"], fields["picture"])
            elif kind == "reply" and fields["id"] in self._replies:
                self._replies[fields["id"]].put(fields)

    def poll(self, epoch: str, since: int, maps: list[MapKey], page: str) -> bytes:
        """Return JSON with the messages that a page lacks, and note what it is showing.

        Parameters
        ----------
        epoch
            From the page's last answer. If it has changed since, the page gets all messages.
        since
            How many messages it has.
        maps
            The z-maps that it shows. The answer gives the volume index that each has reached.
        page
            "operator" or "audience".
        """
        now_s = time.monotonic()
        with self._lock:
            self._pages_asked_s[page] = now_s
            for contrast, window in maps:
                if contrast in self._run_start.get("contrasts", ()):
                    self._maps_asked_s[contrast, window] = now_s
            if epoch != self._epoch:
                since = 0
            messages = self._log[since : since + _MESSAGES_PER_ANSWER]
            settings = self._settings
            head = {
                "epoch": self._epoch,
                "now": time.time(),
                "more": since + len(messages) < len(self._log),
                "schedule": self._schedule,
                "has_images": self._space is not None,
                "alignment": self._alignment,
                "has_t1": self._alignment in self._t1_alignments,
                "maps": [self._map_index(key) for key in maps],
                "apps": [
                    {"name": name, "pictures": app.picture_count}
                    for name, app in self._apps.items()
                    if now_s - app.seen_s < _APP_TIMEOUT_S
                ],
                "fd_alert_mm": settings["fd_alert_mm"],
                "censor_fd_mm": self._censor_rule.fd_mm,
                "censoring": self._censoring.figures() if self._censoring.due else None,
                "bridges": settings["bridges"],
                "threshold_z": settings["glm"]["threshold_z"],
                "window_volumes": settings["glm"]["window_volumes"],
            }
            if since == 0 or since < self._notices_as_of:
                head["notices"] = self._notices.entries()
        # The messages are JSON already, so they are put in before the closing brace.
        return encode(head)[:-1] + b',"messages":[' + b",".join(messages) + b"]}"

    def scene(self) -> "Scene | None":
        """Return the newest run's images. The libraries for them are loaded when first needed."""
        from rtfmri.outputs.alignment.files import BRAIN
        from rtfmri.outputs.dashboard.scene import Scene

        with self._lock:
            if self._scene is None and self._space is not None:
                aligned = self._files(self._alignment)
                settings = self._settings | {"t1": None if aligned is None else aligned[BRAIN]}
                self._scene = Scene(self._space, self._run_start, self._volumes, settings)
            return self._scene

    def z_map(self, contrast: str, window: bool) -> Packet | None:
        """Return the newest such map that the server has sent."""
        return self._maps.get((contrast, window))

    def picture(self, app: str) -> bytes | None:
        """Return the newest picture of an app's screen, as JPEG."""
        presence = self._apps.get(app)
        return None if presence is None else presence.picture

    def report_path(self, of_alignment: bool) -> Path | None:
        """Return where the page of the newest run, or of its alignment, is or will be."""
        files = self._files(self._alignment if of_alignment else self._run_start.get("run"))
        return None if files is None else files[layout.REPORT]

    def send_command(self, command: Message) -> Message:
        """Pass one of the operator's commands to the server, and wait for its reply."""
        number = next(self._command_numbers)
        replies = queue.SimpleQueue[Message]()
        self._replies[number] = replies
        self._tell_server({"type": "order", "id": number, "order": command})
        try:
            return replies.get(timeout=_REPLY_TIMEOUT_S)
        except queue.Empty:
            return {"ok": False, "text": "The server is busy, and will do this when it can."}
        finally:
            with self._lock:
                del self._replies[number]

    def keep_reporting_what_is_shown(self) -> None:
        """Tell the server what open pages show, so that it sends no maps or pictures in vain."""
        reported: Message = {"maps": [], "pictures": False}
        while True:
            time.sleep(_REPORT_EVERY_S)
            with self._lock:
                self._maps_asked_s = _still_asked_for(self._maps_asked_s)
                self._pages_asked_s = _still_asked_for(self._pages_asked_s)
                wanted = {
                    "maps": sorted(self._maps_asked_s),
                    "pictures": "operator" in self._pages_asked_s,
                }
            if wanted != reported:
                reported = wanted
                self._tell_server({"type": "wanted", **wanted})

    def _files(self, name: str | None) -> RunFiles | None:
        return None if name is None else RunFiles(Path(self._settings["out"]) / name, name)

    def _map_index(self, key: MapKey) -> int | None:
        return self._maps[key].fields["index"] if key in self._maps else None

    def _take_space(self, space: Packet) -> None:
        if self._space is not None:  # The analyses have started again, perhaps on another grid.
            self._epoch = secrets.token_hex(4)
            self._maps = {}
        self._space = space
        self._scene = None

    def _add_message(self, message: Message) -> None:
        kind = message["type"]
        if kind == "run_start":
            self._begin_run(message)
        elif kind == "volume":
            # The scene needs the realignment matrix, and the pages do not.
            self._volumes.append({key: message[key] for key in ("index", "matrix", "usable")})
            message = {key: value for key, value in message.items() if key != "matrix"}
            message["censored"] = self._censoring.add_message(message)
        elif kind == "run_end":
            self._censoring.add_message(message)
        elif kind == "alignment" and message["method"] == "t1":
            self._t1_alignments.add(message["name"])
        elif kind == "app_event" and message["app"] != "operator":
            self._note_app(message["app"], None)
        if kind not in _UNSHOWN_TYPES:
            self._log.append(encode(message))
        if kind in NOTICE_TYPES:
            self._notices.add(message)
            self._notices_as_of = len(self._log)

    def _begin_run(self, run_start: Message) -> None:
        self._epoch = secrets.token_hex(4)
        self._log = []
        self._notices.begin_run()
        self._notices_as_of = 0
        self._censoring = Censoring(self._censor_rule, run_start["tr"], run_start["skip"])
        self._run_start = run_start
        self._volumes = []
        self._maps = {}
        self._space = None
        self._scene = None

    def _note_app(self, name: str, picture_base64: str | None) -> None:
        app = self._apps.get(name, _AppPresence())
        app.seen_s = time.monotonic()
        if picture_base64:
            with suppress(ValueError):
                app.picture = base64.b64decode(picture_base64)
                app.picture_count += 1
        self._apps.pop(name, None)
        self._apps[name] = app
        if len(self._apps) > _MOST_APPS:
            longest_silent = next(iter(self._apps))
            del self._apps[longest_silent]


def _still_asked_for(asked_s: dict[_Key, float]) -> dict[_Key, float]:
    """Return the entries that a page has asked for lately."""
    oldest_s = time.monotonic() - _PAGE_TIMEOUT_S
    return {key: time_s for key, time_s in asked_s.items() if time_s > oldest_s}
