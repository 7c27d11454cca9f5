"""The status display: a line for each alert and run, and on a terminal a live panel below them."""

import math
import sys
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from statistics import median

from rich.console import Console, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from rtfmri.core.messages import ENDINGS, Message
from rtfmri.core.results import HEAD_ALERTS, Publishable

_REDRAW_S = 0.2
_TRACE = "▁▂▃▄▅▆▇█"
_TRACE_VOLUMES = 40
_TRACE_FULL_MM = 0.5
_GAUGE_CELLS = 10
_PRINTED_REPEATS = 10
_STYLES = {"info": "", "warning": "yellow", "error": "bold red"}


def printable(text: str) -> str:
    """Replace what a terminal could take for a control code with "?"."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _plain(text: str, style: str = "") -> Text:
    """Wrap text for Rich, so that none of it is read as markup or as a control code."""
    return Text(printable(text), style)


class StatusDisplay:
    """Shows the operator a server's messages in the terminal.

    It is a `rtfmri.server.publishers.Display`: `show` only takes note, since it is on the feedback
    path, and `refresh` prints and draws.

    Parameters
    ----------
    live
        Where to draw the panel. With None, only lines are printed.

    Attributes
    ----------
    errors : int
        How many alerts of the level ``error`` it has been given, less those taken back.
    """

    def __init__(self, live: Live | None) -> None:
        self._live = live
        self._lines: list[tuple[str, str]] = []
        """Lines that wait for `refresh`, each with its style."""
        self._latest: dict[str, Message] = {}
        """By type, the newest message of the run."""
        self._recent_volumes: deque[Message] = deque(maxlen=_TRACE_VOLUMES)
        self._feedback: dict[str, Message] = {}
        self._repeats: Counter[str] = Counter()
        """By code, the run's warnings about single volumes."""
        self._drawn_at_s = 0.0
        self._changed = True
        self.errors = 0
        self._head_errors: Counter[str | None] = Counter()

    def say(self, text: str, style: str = "") -> None:
        """Print a line at once. With no panel, one that has a style goes to standard error."""
        # A closed terminal or pipe is no reason to stop in the middle of a scan.
        with suppress(OSError):
            if self._live:
                self._live.console.print(_plain(text, style), soft_wrap=True)
            else:
                print(printable(text), file=sys.stderr if style else sys.stdout, flush=True)

    def show(self, message: Message) -> None:
        """Note a message, for the next `refresh`."""
        kind = message["type"]
        if kind == "run_start":
            self._latest.clear()
            self._recent_volumes.clear()
            self._feedback.clear()
            role = f", for {message['role']}" if message.get("role") else ""
            self._lines.append((f"{message['run']} began{role}: {_describe_scan(message)}.", ""))
        elif kind == "run_end":
            for code, count in self._repeats.items():
                if count > _PRINTED_REPEATS:
                    self._lines.append((f"Warning: {count} in all. [{code}]", _STYLES["warning"]))
            self._repeats.clear()
            self._lines.append((_describe_end(message), ""))
            self._lines += [(f"  {name}: {text}", "") for name, text in self._peaks("contrasts")]
        elif kind == "alert":
            if message["level"] == "error":
                self.errors += 1
            if message["code"] in HEAD_ALERTS:
                self._head_errors[message.get("run")] += 1
            elif message["code"] == "head_found":
                self.errors -= self._head_errors.pop(message.get("run"), 0)
            self._note_alert(message)
        elif kind == "calibration":
            self._lines.append((f"Trained a classifier. {message['text']}", ""))
        elif kind in ("localizer", "operator", "alignment"):
            self._lines.append((message["text"], ""))
        elif kind == "feedback":
            self._feedback[message["name"]] = message
        elif kind == "volume":
            self._recent_volumes.append(message)
        self._latest[kind] = message
        self._changed = True

    def _note_alert(self, alert: Message) -> None:
        """Queue an alert's line, unless the run has had so many like it that they hide others."""
        level, code, text = alert["level"], alert["code"], alert["text"]
        if level == "warning" and "index" in alert and alert.get("run"):
            self._repeats[code] += 1
            if self._repeats[code] > _PRINTED_REPEATS:
                return
            if self._repeats[code] == _PRINTED_REPEATS:
                text += " Any more of these in this run are only counted."
        self._lines.append((f"{level.capitalize()}: {text} [{code}]", _STYLES[level]))

    def show_now(self, result: Publishable) -> None:
        """Print a result at once, in a command where no feedback is waiting."""
        self.show(result.to_message())
        self.refresh()

    def recall(self, messages: Iterable[Message]) -> None:
        """Take in the messages from before a restart, without printing their lines again."""
        for message in messages:
            self.show(message)
        self._lines.clear()

    def refresh(self) -> None:
        """Print the waiting lines, and redraw the panel if that is due."""
        lines = self._lines
        self._lines = []
        is_due = bool(lines) or time.monotonic() - self._drawn_at_s > _REDRAW_S
        if self._live and self._changed and is_due:
            self._drawn_at_s = time.monotonic()
            self._changed = False
            with suppress(OSError):
                # Room is left for an echoed ^C, which would otherwise wrap and tear the panel.
                self._live.update(self._panel(min(self._live.console.width - 4, 90)), refresh=True)
        for text, style in lines:
            self.say(text, style)

    def _panel(self, width: int) -> RenderableType:
        start = self._latest.get("run_start")
        if start is None or "run_end" in self._latest:
            return Panel("Waiting for a run. Ctrl-C stops.", border_style="dim", expand=False)
        rows = [("Scan", _describe_scan(start))]
        if self._recent_volumes:
            rows += self._volume_rows(start["volumes"])
            rows += self._result_rows()
        table = Table.grid(padding=(0, 2))
        for label, text in rows:
            table.add_row(_plain(label, "bold"), _plain(text))
        title = _plain(start["run"])
        return Panel(table, title=title, title_align="left", border_style="cyan", width=width)

    def _volume_rows(self, expected_volumes: int | None) -> list[tuple[str, str]]:
        """Return the panel's labels and texts for the newest volume's motion and quality."""
        volume = self._recent_volumes[-1]
        total = f" of {expected_volumes}" if expected_volumes else ""
        translations = " ".join(f"{value:+.2f}" for value in volume["motion"][:3])
        rotations = " ".join(f"{math.degrees(value):+.2f}" for value in volume["motion"][3:])
        trace = "".join(_trace_bar(each["fd"]) for each in self._recent_volumes)
        median_ms = median(each["latency_ms"] for each in self._recent_volumes)
        return [
            ("Volumes", f"{volume['index'] + 1}{total}"),
            ("Motion", f"{translations} mm   {rotations} deg"),
            ("FD", f"{volume['fd']:.2f} mm  {trace}"),
            ("DVARS", f"{volume['dvars']:.1f}"),
            ("Latency", f"{volume['latency_ms']:.0f} ms (median {median_ms:.0f})"),
        ]

    def _result_rows(self) -> list[tuple[str, str]]:
        """Return the panel's labels and texts for the class, the feedback and the maps."""
        rows = []
        if result := self._latest.get("classification"):
            label = result["label"]
            text = f"{label} ({result['probabilities'][label]:.0%})"
            rows.append(("Class", f"held: {result['reason']}" if result.get("held") else text))
        rows += [(name, _gauge(feedback)) for name, feedback in self._feedback.items()]
        rows += self._peaks("contrasts")
        rows += [(f"{name} (window)", text) for name, text in self._peaks("window")]
        return rows

    def _peaks(self, field: str) -> Iterator[tuple[str, str]]:
        """Yield each contrast's name and its peak in words, from a field of ``activation``."""
        for name, peak in self._latest.get("activation", {}).get(field, {}).items():
            if peak is None:
                yield name, "not estimable yet"
            else:
                place = ", ".join(str(round(value)) for value in peak["peak_mm"])
                active = peak["active_voxels"]
                yield name, f"peak z {peak['peak_z']:.1f} at ({place}) mm, {active} voxels active"


def _trace_bar(fd_mm: float) -> str:
    height = int(len(_TRACE) * fd_mm / _TRACE_FULL_MM)
    return _TRACE[min(height, len(_TRACE) - 1)]


def _gauge(feedback: Message) -> str:
    bar = ("█" * round(_GAUGE_CELLS * feedback["level"])).ljust(_GAUGE_CELLS, "·")
    held = f" (held: {feedback['reason'].replace('_', ' ')})" if feedback["held"] else ""
    return f"{bar} {feedback['value']:+.2f} in {feedback['condition']}{held}"


def _describe_scan(start: Message) -> str:
    matrix = " x ".join(map(str, start["shape"]))
    return f"{matrix}, TR {start['tr']:g} s" if start["tr"] else f"{matrix}, TR unknown"


def _describe_end(end: Message) -> str:
    counts = ("received", "analysed", "skipped", "unusable", "missing")
    listed = ", ".join(f"{end[name]} {name}" for name in counts if end[name] or name == "analysed")
    text = f"{end['run']} {ENDINGS[end['reason']]}. Volumes: {listed}."
    if end.get("censored"):
        text += f" Censored: {end['censored']}, at an FD limit of {end['censor_fd_mm']:g} mm."
        if end["still_s"] is not None:
            text += f" Still data: {end['still_s'] / 60:.1f} min."
    return text


@contextmanager
def open_display(*, plain: bool = False) -> Iterator[StatusDisplay]:
    """Yield a display, with the live panel if the output is a terminal."""
    if plain or not sys.stdout.isatty():
        yield StatusDisplay(None)
        return
    # Drawn only on request: a thread that drew by itself would take the GIL from the pipeline.
    starting = _plain("Starting. The first time, compiling takes half a minute.", "dim")
    with Live(starting, console=Console(), auto_refresh=False, transient=True) as live:
        yield StatusDisplay(live)
