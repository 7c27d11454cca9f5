"""Tries an installed rtfmri from an empty folder: the demo, the dashboard, a replay and an app.

It runs in that environment, which has no test tools. Arguments name further apps that it must have.
"""

import json
import re
import subprocess
import sys
import time
from importlib.metadata import entry_points
from pathlib import Path
from urllib.request import urlopen

import rtfmri
from simulator.children import reserved_port

PROGRAM = str(Path(sys.executable).with_name("rtfmri"))


def fetch(address):
    with urlopen(address, timeout=120) as response:
        return response.read()


def fetch_with_all_that_it_needs(url, address, seen):
    seen.add(address)
    text = fetch(url + address).decode()
    for name in re.findall(r'(?:static|\.)/([\w-]+\.(?:js|css))"', text):
        if f"static/{name}" not in seen:
            fetch_with_all_that_it_needs(url, f"static/{name}", seen)


def try_the_dashboard(url, replay):
    while not fetch(f"{url}api/volume"):
        assert replay.poll() is None, "The replay ended before its dashboard showed a volume."
        time.sleep(0.3)
    seen = set()
    for page in ("", "audience"):
        fetch_with_all_that_it_needs(url, page, seen)
    assert len(seen) > 15, seen


def results(folder):
    (path,) = Path(folder).rglob("*_messages.jsonl")
    messages = map(json.loads, path.read_text().splitlines())
    return [message["probabilities"] for message in messages if message["type"] == "classification"]


def main():
    assert Path(rtfmri.__file__).is_relative_to(sys.prefix), rtfmri.__file__
    subprocess.run([PROGRAM, "demo", "--headless", "--seconds", "15", "--out", "demo"], check=True)
    with reserved_port(5800) as port:
        paced = [PROGRAM, "replay", "demo/run-002", "--speed=0.1", f"--port={port}", "--out=paced"]
        with subprocess.Popen(paced, stdout=subprocess.PIPE, text=True) as replay:
            try:
                try_the_dashboard(re.search(r"http://\S+", replay.stdout.readline())[0], replay)
            finally:
                replay.terminate()
                replay.communicate()
    subprocess.run([PROGRAM, "replay", "demo/run-002", "--out", "again"], check=True)
    assert results("again") == results("demo/run-002") != []
    assert Path("demo/run-001/run-001_calibration.html").exists()
    assert Path("again/run-001/run-001_report.html").exists()
    for name in (
        "offline/analyze/analysis.html",
        "outputs/alignment/alignment.html",
        "compute/cuda/kernels.cu",
    ):
        assert (Path(rtfmri.__file__).parent / name).exists(), name
    for name in sys.argv[1:]:
        assert entry_points(group="rtfmri.apps")[name].load()().controls


if __name__ == "__main__":
    main()
