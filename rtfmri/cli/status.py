"""The status display: a line for each alert and run, and on a terminal a live panel below them."""

import math
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from statistics import median

from rich.console import Console, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from rtfmri.core.messages import ENDINGS, Message

_REDRAW_S = 0.2
_TRACE = "▁▂▃▄▅▆▇█"
_TRACE_VOLUMES = 40
_TRACE_FULL_MM = 0.5
_GAUGE_CELLS = 10
_STYLES = {"info": "", "warning": "yellow", "error": "bold red"}


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _plain(text: str, style: str = "") -> Text:
    """Users' text is never read as markup or as a terminal's control codes."""
    return Text(printable(text), style)


class StatusDisplay:
    """See `rtfmri.server.publishers.Display`. With no `live` panel, it only prints lines."""

    def __init__(self, live: Live | None) -> None:
        self._live = live
        self._lines: list[tuple[str, str]] = []
        self._latest: dict[str, Message] = {}
        self._recent: deque[Message] = deque(maxlen=_TRACE_VOLUMES)
        self._feedback: dict[str, Message] = {}
        self._drawn = 0.0
        self._changed = True
        self.errors = 0

    def say(self, text: str, style: str = "") -> None:
        # A closed terminal or pipe is no reason to stop in the middle of a scan.
        with suppress(OSError):
            if self._live:
                self._live.console.print(_plain(text, style), soft_wrap=True)
            else:
                print(printable(text), file=sys.stderr if style else sys.stdout, flush=True)

    def show(self, message: Message) -> None:
        kind = message["type"]
        if kind == "run_start":
            self._latest.clear()
            self._recent.clear()
            self._feedback.clear()
            role = f", for {message['role']}" if message.get("role") else ""
            self._lines.append((f"{message['run']} began{role}: {_geometry(message)}.", ""))
        elif kind == "run_end":
            self._lines.append((_summary(message), ""))
            self._lines += [(f"  {name}: {text}", "") for name, text in self._peaks("contrasts")]
        elif kind == "alert":
            self.errors += message["level"] == "error"
            text = f"{message['level'].capitalize()}: {message['text']} [{message['code']}]"
            self._lines.append((text, _STYLES[message["level"]]))
        elif kind == "calibration":
            self._lines.append((f"Trained a classifier. {message['text']}", ""))
        elif kind in ("localizer", "operator", "alignment"):
            self._lines.append((message["text"], ""))
        elif kind == "feedback":
            self._feedback[message["name"]] = message
        elif kind == "volume":
            self._recent.append(message)
        self._latest[kind] = message
        self._changed = True

    def show_now(self, message: Message) -> None:
        self.show(message)
        self.refresh()

    def recall(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.show(message)
        self._lines.clear()

    def refresh(self) -> None:
        lines, self._lines = self._lines, []
        if self._live and self._changed and (lines or time.monotonic() - self._drawn > _REDRAW_S):
            self._drawn, self._changed = time.monotonic(), False
            with suppress(OSError):
                # Room is left for an echoed ^C, which would otherwise wrap and tear the panel.
                self._live.update(self._panel(min(self._live.console.width - 4, 90)), refresh=True)
        for text, style in lines:
            self.say(text, style)

    def _panel(self, width: int) -> RenderableType:
        start = self._latest.get("run_start")
        if start is None or "run_end" in self._latest:
            return Panel("Waiting for a run. Ctrl-C stops.", border_style="dim", expand=False)
        rows = [("Scan", _geometry(start))]
        if self._recent:
            volume = self._recent[-1]
            total = f" of {start['volumes']}" if start["volumes"] else ""
            shifts = " ".join(f"{value:+.2f}" for value in volume["motion"][:3])
            turns = " ".join(f"{math.degrees(value):+.2f}" for value in volume["motion"][3:])
            heights = (int(len(_TRACE) * each["fd"] / _TRACE_FULL_MM) for each in self._recent)
            trace = "".join(_TRACE[min(height, len(_TRACE) - 1)] for height in heights)
            typical_ms = median(each["latency_ms"] for each in self._recent)
            rows += [
                ("Volumes", f"{volume['index'] + 1}{total}"),
                ("Motion", f"{shifts} mm   {turns} deg"),
                ("FD", f"{volume['fd']:.2f} mm  {trace}"),
                ("DVARS", f"{volume['dvars']:.1f}"),
                ("Latency", f"{volume['latency_ms']:.0f} ms (median {typical_ms:.0f})"),
                *self._class(),
                *((name, _gauge(feedback)) for name, feedback in self._feedback.items()),
                *self._peaks("contrasts"),
                *((f"{name} (window)", text) for name, text in self._peaks("window")),
            ]
        table = Table.grid(padding=(0, 2))
        for label, text in rows:
            table.add_row(_plain(label, "bold"), _plain(text))
        title = _plain(start["run"])
        return Panel(table, title=title, title_align="left", border_style="cyan", width=width)

    def _class(self) -> Iterator[tuple[str, str]]:
        if result := self._latest.get("classification"):
            yield "Class", f"{result['label']} ({result['probabilities'][result['label']]:.0%})"

    def _peaks(self, which: str) -> Iterator[tuple[str, str]]:
        for name, peak in self._latest.get("activation", {}).get(which, {}).items():
            if peak is None:
                yield name, "not estimable yet"
            else:
                place = ", ".join(str(round(value)) for value in peak["peak_mm"])
                active = peak["active_voxels"]
                yield name, f"peak z {peak['peak_z']:.1f} at ({place}) mm, {active} voxels active"


def _gauge(feedback: Message) -> str:
    bar = ("█" * round(_GAUGE_CELLS * feedback["level"])).ljust(_GAUGE_CELLS, "·")
    held = f" (held: {feedback['reason'].replace('_', ' ')})" if feedback["held"] else ""
    return f"{bar} {feedback['value']:+.2f} in {feedback['condition']}{held}"


def _geometry(start: Message) -> str:
    matrix = " x ".join(map(str, start["shape"]))
    return f"{matrix}, TR {start['tr']:g} s" if start["tr"] else f"{matrix}, TR unknown"


def _summary(end: Message) -> str:
    counts = ("received", "analysed", "skipped", "unusable", "missing")
    listed = ", ".join(f"{end[name]} {name}" for name in counts if end[name] or name == "analysed")
    return f"{end['run']} {ENDINGS[end['reason']]}. Volumes: {listed}."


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
