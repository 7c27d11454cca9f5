"""Reading the donors of sham feedback: recorded runs that are shown in place of the true one."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.limits import MAX_TEXT_BYTES
from rtfmri.core.messages import VERSION, Message, encode
from rtfmri.core.results import EndReason
from rtfmri.core.text_files import read_text
from rtfmri.core.timeline import Event, events_in

YOKED_FIELDS = {
    "feedback": ("value", "level", "baseline", "matrix"),
    "roi": ("means", "denoised"),
    "classification": ("probabilities",),
    "analysis": ("data",),
}
"""All that would give the true feedback away, by type of message."""
_START_FIELDS = ("type", "version", "tr", "events", "signals", "rois")

Track = tuple[str, str | None]
"""A type of message and, if it has one, its name."""


@dataclass(frozen=True, eq=False)
class Donor:
    """What a recorded run showed, for yoked sham feedback.

    Attributes
    ----------
    start : Message
        Its ``run_start``, cut down to the TR, events, signals and ROIs.
    span : range
        The indices from its first analysed volume to its last.
    tracks : dict
        Each track's messages in order of volume, less those that were held.
    summaries : dict
        What each plug-in returned at the end.
    is_cut_off : bool
        Whether its recording breaks off before the end of the run.
    """

    start: Message
    span: range
    tracks: dict[Track, list[Message]]
    summaries: dict[str, Message]
    is_cut_off: bool = False

    @property
    def events(self) -> tuple[Event, ...]:
        return events_in(self.start)

    def content(self) -> bytes:
        """Return a file from which `read_donor` gives the same."""
        messages = [self.start]
        for index in (self.span[0], self.span[-1]):
            messages.append({"type": "volume", "index": index})
        for track in self.tracks.values():
            messages.extend(track)
        for name, data in self.summaries.items():
            messages.append({"type": "analysis", "name": name, "data": data})
        return b"".join(encode(message) + b"\n" for message in messages)


def track_of(message: Message) -> Track:
    """Return the track that a message belongs to."""
    return message["type"], message.get("name")


def read_donor(path: Path, what: str) -> Donor:
    """Read a recorded run's folder, or its file of messages. `what` names it in errors."""
    if path.is_dir():
        found = sorted(path.glob("*_messages.jsonl")) or sorted(path.glob("*/*_messages.jsonl"))
        found = [file for file in found if not file.name.startswith(".")]
        if len(found) != 1:
            fault = "holds several runs: name one" if found else "holds no recorded run"
            raise UserError(f"The folder of {what} {fault}.")
        path = found[0]
    *lines, last = read_text(path, what, MAX_TEXT_BYTES).split("\n")
    try:
        if last.strip().endswith("}"):  # Otherwise a crash has cut it short.
            lines.append(last)
        return _donor(json.loads(line) for line in lines if line.strip())
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        fault = f"{error!r} is missing" if isinstance(error, KeyError) else str(error)
        raise UserError(f"Cannot use {what}, as it is not a whole recording: {fault}.") from error


def _donor(messages: Iterable[Message]) -> Donor:
    start = None
    is_cut_off = False
    indices = []
    summaries = {}
    tracks: dict[Track, dict[int, Message]] = {}
    for message in messages:
        kind = message["type"]
        if kind == "run_start":
            if message["version"] != VERSION:
                raise ValueError(f"its messages have version {message['version']}")
            start = {key: message[key] for key in _START_FIELDS}
            is_cut_off = "seq" in message  # What `Donor.content` writes never has an end.
        elif kind == "run_end":
            is_cut_off = message["reason"] == EndReason.INPUT_FAILED
        elif kind == "volume":
            indices.append(int(message["index"]))
        elif kind == "analysis" and "index" not in message:
            summaries[message["name"]] = message["data"]
        elif kind in YOKED_FIELDS and not message.get("held"):
            kept = ("type", "name", "index", *YOKED_FIELDS[kind])
            result = {key: message[key] for key in kept if key in message}
            tracks.setdefault(track_of(message), {})[int(message["index"])] = result
    if start is None or not indices:
        raise ValueError("it has no analysed volume")
    in_order = {key: [track[index] for index in sorted(track)] for key, track in tracks.items()}
    span = range(min(indices), max(indices) + 1)
    donor = Donor(start, span, in_order, summaries, is_cut_off)
    events_in(start)  # Malformed events must fail here, where the error can name the file.
    return donor
