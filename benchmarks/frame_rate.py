"""Frames a second of each app, mirrored and full screen, while its server comes and goes.

Usage: python -m benchmarks.frame_rate
"""

import threading
import time
from itertools import count

import numpy as np

from bci_apps import window
from bci_apps.link import Link
from bci_apps.registry import make_app
from bci_apps.runner import AppRunner
from rtfmri.outputs.net.service import Service
from simulator.children import reserved_port
from simulator.paradigm import AREAS

_PHASE_S = 4.0
_TR_S = 0.1


def _serve_for_a_while(port: int) -> None:
    """Be absent for one phase, publish for two, and be gone for the last."""
    time.sleep(_PHASE_S)
    shares, seq = dict.fromkeys(["rest", *AREAS], 0.05) | {"left_hand": 0.8}, count(1)
    with Service("127.0.0.1", port) as service:

        def publish(kind: str, **fields: object) -> None:
            envelope = {"run": "run-001", "seq": next(seq), "time": time.time()}
            service.publisher.publish({"type": kind, **envelope, **fields})

        cue = {"onset_s": 0, "duration_s": 20, "condition": "left_hand"}
        signals = [{"name": "motor", "timing": "continuous"}]
        publish("run_start", tr=_TR_S, classes=list(shares), events=[cue], signals=signals)
        feedback = {
            "value": 1,
            "level": 0.5,
            "condition": "left_hand",
            "held": False,
            "reason": None,
        }
        for index in range(round(2 * _PHASE_S / _TR_S)):
            publish("classification", index=index, label="left_hand", probabilities=shares, lag_s=5)
            publish("feedback", index=index, name="motor", **feedback)
            time.sleep(_TR_S)


def frame_times_s(name: str) -> np.ndarray:
    app, times_s = make_app(name), []

    def done() -> bool:
        times_s.append(time.monotonic())
        return times_s[-1] - times_s[0] > 4 * _PHASE_S

    view = window.View(fullscreen=True, flip=(True, False))
    with reserved_port(25000) as port, Link(name, port) as link, window.Window(name, view) as shown:
        threading.Thread(target=_serve_for_a_while, args=[port], daemon=True).start()
        window.run(AppRunner(app, link), shown, done)
    return np.diff(times_s)


def main() -> None:
    for name in ("cues", "pendulum", "keyboard", "thermometer"):
        steps_s = frame_times_s(name)
        print(
            f"{name:<13}{1 / steps_s.mean():.1f} frames a second; "
            f"99 % within {1000 * np.percentile(steps_s, 99):.0f} ms, "
            f"all within {1000 * steps_s.max():.0f} ms"
        )


if __name__ == "__main__":
    main()
