"""The demo's scanner, with the virtual subject in it, as a process of its own.

Each line of standard input is JSON: ``{"seed": 1, "pose": [...]}`` begins a run, and a list of
the limbs that moved, at equal steps through one TR, is scanned and exported as a mosaic.
"""

import json
import signal
import sys
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from simulator.anatomy import template_head
from simulator.export import next_series_number
from simulator.formats.mosaic import MosaicWriter
from simulator.subject import VirtualSubject


def _activity(actions: list[str], tr_s: float, time_s: float) -> dict[str, float]:
    """Return the limb that moves at a time, given `actions` at equal steps through its TR."""
    return {actions[int(time_s % tr_s / tr_s * len(actions))]: 1.0}


def main(export: Path, tr_s: float) -> None:
    """Scan into the folder `export`, as standard input says, until that is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The demo gets it too, and stops us in order.
    threadpool_limits(1)
    template_head()
    print("Ready", flush=True)
    for request in map(json.loads, sys.stdin):
        if isinstance(request, dict):
            subject = VirtualSubject(request["seed"], tr_s=tr_s, pose=request["pose"])
            writer = MosaicWriter(subject.series, next_series_number(export))
        else:
            name, content = writer.encode(subject.scan(partial(_activity, request, tr_s)))
            (export / name).write_bytes(content)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
