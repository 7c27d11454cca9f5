"""The log of the operator's page: alerts, merged by code, and the server's other notices."""

from itertools import count

from rtfmri.core.messages import Message
from rtfmri.outputs.alert_groups import AlertGroup

NOTICE_TYPES = ("alert", "operator", "calibration", "localizer", "alignment")
"""The messages that stay in the log when another run begins."""
_KEPT_PER_LEVEL = 100
"""Each level has its own room, so that nothing less grave can push an error out."""
_MOST_LINES = 20
_MOST_TEXTS = 50


class NoticeLog:
    """Keeps an entry for each notice, and one for all of a run's alerts of one code.

    An entry has an `id`, its `level`, `code` and `run` or else None, the `lines` to show, how many
    alerts it stands for (`count`), and their newest `texts` if the lines do not give them all. Its
    `time` is that of the newest, and `news_time` that of the last to say something new.
    """

    def __init__(self) -> None:
        self._entries: dict[int, Message] = {}
        """By id, with the one that changed last at the end."""
        self._ids = count()
        self._groups: dict[tuple[str | None, str, str], tuple[int, AlertGroup]] = {}
        """By run, level and code, with their entries' ids."""
        self._outdated: dict[int, AlertGroup] = {}
        """The groups that have grown since their lines were written."""

    def begin_run(self) -> None:
        """Give later alerts entries of their own."""
        self._groups = {}

    def add(self, notice: Message) -> None:
        """Take a message of one of the `NOTICE_TYPES`."""
        if notice["type"] != "alert":
            self._entries[self._new_entry(notice)]["lines"] = [notice["text"]]
            return
        key = notice.get("run"), notice["level"], notice["code"]
        if key not in self._groups or self._groups[key][0] not in self._entries:
            self._groups[key] = self._new_entry(notice), AlertGroup(*key[1:])
        number, group = self._groups[key]
        entry = self._entries[number] = self._entries.pop(number)
        entry["time"] = notice["time"]
        if group.add(notice):
            entry["news_time"] = notice["time"]
        self._outdated[number] = group

    def entries(self) -> list[Message]:
        """Return the entries, with the one that changed last at the end."""
        for number, group in self._outdated.items():
            lines, alerts = group.lines(), group.alerts
            shown = lines[-_MOST_LINES:]
            texts = [alert["text"] for alert in alerts[-_MOST_TEXTS:]]
            self._entries[number].update(
                lines=shown, count=len(alerts), texts=texts if len(shown) < len(alerts) else []
            )
        self._outdated = {}
        return [dict(entry) for entry in self._entries.values()]

    def _new_entry(self, notice: Message) -> int:
        level = notice.get("level")
        peers = [number for number, entry in self._entries.items() if entry["level"] == level]
        if len(peers) >= _KEPT_PER_LEVEL:
            del self._entries[peers[0]]
            self._outdated.pop(peers[0], None)
        number = next(self._ids)
        self._entries[number] = {
            "id": number,
            "level": level,
            "code": notice.get("code"),
            "run": notice.get("run"),
            "time": notice["time"],
            "news_time": notice["time"],
            "count": 1,
            "texts": [],
        }
        return number
