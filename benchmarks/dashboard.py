"""What open pages add to the latency of feedback. The browser runs on this computer too.

python -m benchmarks.dashboard [--rounds N] [--tr S]
"""

import argparse
import random
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, sync_playwright

from benchmarks import serving
from rtfmri.inputs.study.events import events_text
from simulator.formats.mosaic import MosaicWriter
from simulator.subject import VirtualSubject

CASES = {
    "None": (),
    "Five dashboards": 5 * ("/",),
    "Four dashboards and the audience display": (*4 * ("/",), "/audience"),
}
_STUDY = """
glm = { events = 'events.tsv', window_volumes = 60 }
rois.motor = { centre_mm = [38, -22, 56], radius_mm = 8 }
scanner.end_after_s = 3600
"""
_OPENING_VOLUMES, _SETTLING_VOLUMES, _ROUND_VOLUMES = 70, 2, 12


@contextmanager
def _opened(browser: Browser, port: int, paths: Sequence[str]) -> Iterator[None]:
    """The first page is stalled: its script is frozen, and what it has asked for is never read."""
    with ExitStack() as stack:
        for number, path in enumerate(paths):
            window = stack.enter_context(browser.new_context())
            (page := window.new_page()).goto(f"http://127.0.0.1:{port}{path}")
            page.wait_for_selector("body[data-shows], #no-images[hidden]", state="attached")
            if number == 0:
                debugger = window.new_cdp_session(page)
                debugger.send("Debugger.enable")
                debugger.send("Debugger.pause")
                deaf = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
                deaf.sendall(200 * b"GET /api/volume HTTP/1.1\r\nHost: localhost\r\n\r\n")
        yield


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6, help=f"of {_ROUND_VOLUMES} volumes a case")
    parser.add_argument("--tr", type=float, default=1.0, help="seconds between volumes")
    arguments, rng = parser.parse_args(), random.Random(0)
    subject = VirtualSubject(tr_s=arguments.tr)
    scan, writer = list(subject.perform(serving.EVENTS, 100)), MosaicWriter(subject.series, 1)
    files = (writer.encode(serving.volume_at(scan, index)) for index in count())
    latencies: dict[str, list[float]] = {name: [] for name in CASES}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "events.tsv").write_text(events_text(serving.repeated_events(2000)))
        (study := folder / "study.toml").write_text(_STUDY)
        server, client = stack.enter_context(serving.started(folder / "a", ["--study", str(study)]))
        port = int(server.cmdline()[server.cmdline().index("--port") + 1]) + 2
        browser = stack.enter_context(sync_playwright()).chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )

        def scan_one(tr_s: float) -> float:
            name, content = next(files)
            time.sleep(tr_s - time.monotonic() % tr_s)
            closed = serving.deliver(folder / "a" / "export" / name, content)
            return serving.feedback_latency_ms(client, closed)

        for _ in range(_OPENING_VOLUMES):
            scan_one(0.02)
        for _ in range(arguments.rounds):
            for name, paths in rng.sample(list(CASES.items()), len(CASES)):
                with _opened(browser, port, paths):
                    times = [
                        scan_one(arguments.tr) for _ in range(_SETTLING_VOLUMES + _ROUND_VOLUMES)
                    ]
                latencies[name] += times[_SETTLING_VOLUMES:]
    print("| Pages, one of them stalled | Median ms | 95th ms | Median, of that with none |")
    for name, values in latencies.items():
        median, tail = np.percentile(values, [50, 95])
        print(
            f"| {name} | {median:.1f} | {tail:.1f} | {median / np.median(latencies['None']):.2f} |"
        )


if __name__ == "__main__":
    main()
