"""Merging repeated alerts for a reader. On the wire and on disk, each stays a message."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from rtfmri.core.messages import Message
from rtfmri.outputs.stretches import stretches

LEVELS = ("error", "warning", "info")
"""The gravest first."""
_NUMBER = re.compile(r"\d+(\.\d+)?")
_MOST_TEXTS = 3
"""So many alerts of one wording are each given in full."""
_MOST_RANGES = 8


@dataclass
class AlertGroup:
    """The alerts of one code and level.

    One code can have several causes, such as a blank volume and a spiked one. Alerts are taken to
    have the same cause if their texts differ in nothing but numbers. That only arranges them on a
    page: no alert is dropped by it.
    """

    level: str
    code: str
    alerts: list[Message] = field(default_factory=list)
    _by_wording: dict[str, list[Message]] = field(default_factory=dict)

    def add(self, alert: Message) -> bool:
        """Take the next alert, and tell whether it is the first of its wording."""
        self.alerts.append(alert)
        alike = self._by_wording.setdefault(_NUMBER.sub("#", alert["text"]), [])
        alike.append(alert)
        return len(alike) == 1

    def lines(self) -> list[str]:
        """Return the group in few words. Many of one cause become their newest, with a count."""
        lines = []
        for alike in self._by_wording.values():
            texts = list(dict.fromkeys(alert["text"] for alert in alike))
            if len(texts) == len(alike) <= _MOST_TEXTS:
                lines += texts
                continue
            indices = [alert["index"] for alert in alike if "index" in alert]
            where = f", at {volume_ranges(indices)}" if indices else ""
            lines.append(f"{alike[-1]['text']} ({len(alike)} like this{where}.)")
        return lines


def group_alerts(alerts: Iterable[Message]) -> list[AlertGroup]:
    """Return a run's ``alert`` messages in groups, the gravest first."""
    groups: dict[tuple[str, str], AlertGroup] = {}
    for alert in alerts:
        key = alert["level"], alert["code"]
        groups.setdefault(key, AlertGroup(*key)).add(alert)
    return sorted(groups.values(), key=lambda group: LEVELS.index(group.level))


def volume_ranges(indices: Iterable[int]) -> str:
    """Name some volumes briefly.

    >>> volume_ranges([3, 4, 5, 9]), volume_ranges([7])
    ('volumes 3\u20135, 9', 'volume 7')
    >>> volume_ranges(range(0, 100, 2))
    'volumes 0, 2, 4, 6, 8, 10, 12, 14 and 42 more up to 98'
    """
    ordered = sorted(set(indices))
    ranges = stretches(ordered)
    named = ", ".join(
        str(each[0]) if len(each) == 1 else f"{each[0]}\u2013{each[-1]}"
        for each in ranges[:_MOST_RANGES]
    )
    if more := sum(map(len, ranges[_MOST_RANGES:])):
        named += f" and {more} more up to {ordered[-1]}"
    return f"volume {named}" if len(ordered) == 1 else f"volumes {named}"
