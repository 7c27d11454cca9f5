"""How well a model decodes volumes that it never saw, through ``calibrate`` and ``replay``.

Usage: python -m benchmarks.decoding DATA [--classifier KIND]
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

_FIRST_SCORED = 10


@dataclass(frozen=True)
class Case:
    name: str
    train: list[tuple[Path, Path]]
    test: list[tuple[Path, Path]]
    tr_s: float
    lag_s: float = 5.0
    options: tuple[str, ...] = ()
    scored: range = range(_FIRST_SCORED, 10**6)


def cases(runs: Path) -> Iterator[Case]:
    def pairs(folder: str, pattern: str) -> list[tuple[Path, Path]]:
        images, events = (sorted((runs / folder).glob(p)) for p in ("*bold.nii.gz", pattern))
        return list(zip(images, events, strict=True))

    first, second = pairs("objects", "*events.tsv")
    yield Case("objects, run 1 to 2", [first], [second], 2.0)
    yield Case("objects, run 2 to 1", [second], [first], 2.0)
    haxby = pairs("haxby", "*events.tsv")
    yield Case("haxby, runs 1-6 to 7-12", haxby[:6], haxby[6:], 2.5, 0.0)
    yield Case("haxby, runs 7-12 to 1-6", haxby[6:], haxby[:6], 2.5, 0.0)
    run = pairs("localizer", "blocks_events.tsv")
    yield Case(
        "localizer, first half to second", run, run, 2.0, 5.0, ("--volumes", "78"), range(78, 156)
    )
    yield Case(
        "localizer, second half to first", run, run, 2.0, 5.0, ("--skip", "78"), range(10, 78)
    )


def _rtfmri(*arguments: object) -> None:
    command = [sys.executable, "-m", "rtfmri", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def measure(case: Case, folder: Path, kind: str = "softmax") -> tuple[float, float]:
    """Return the accuracy, and that of always naming the commonest class."""
    model = folder / "model.npz"
    given = [part for image, events in case.train for part in (image, "--events", events)]
    options = [*case.options, "--lag", case.lag_s, "--classifier", kind]
    _rtfmri("calibrate", *given, *options, "--out", model)
    pairs = []
    for number, (image, events) in enumerate(case.test):
        out = folder / f"test-{number}"
        _rtfmri("replay", image, "--model", model, "--out", out)
        rows = list(csv.DictReader(events.read_text().splitlines(), delimiter="\t"))
        (log,) = out.rglob("*_messages.jsonl")
        for message in map(json.loads, log.read_text().splitlines()):
            if message["type"] == "classification" and message["index"] in case.scored:
                time_s = (message["index"] + 0.5) * case.tr_s - case.lag_s
                cued = (
                    row["trial_type"]
                    for row in rows
                    if 0 <= time_s - float(row["onset"]) < float(row["duration"])
                )
                pairs.append((next(cued, "rest"), message["label"]))
    commonest = max(Counter(truth for truth, _ in pairs).values())
    return sum(truth == said for truth, said in pairs) / len(pairs), commonest / len(pairs)


def calibration_share(folder: Path, kind: str, tr_s: float = 1.0, volumes: int = 240) -> float:
    """Return the command's time, from DICOM files to model and report, over the scan's."""
    from calibration.paradigm import make_paradigm
    from rtfmri.inputs.study.events import events_text
    from simulator.formats.mosaic import MosaicWriter
    from simulator.subject import VirtualSubject

    events = make_paradigm(["left_hand", "right_hand"], 20 * tr_s)
    (folder / "events.tsv").write_text(events_text(events))
    (folder / "export").mkdir()
    subject = VirtualSubject(shape=(64, 64, 34), tr_s=tr_s)
    for name, content in map(
        MosaicWriter(subject.series, 1).encode, subject.perform(events, volumes)
    ):
        (folder / "export" / name).write_bytes(content)
    began = time.perf_counter()
    options = ["--events", folder / "events.tsv", "--classifier", kind]
    _rtfmri("calibrate", folder / "export", *options, "--out", folder / "model.npz")
    return (time.perf_counter() - began) / (volumes * tr_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds runs/")
    parser.add_argument("--classifier", default="softmax")
    arguments = parser.parse_args()
    for case in cases(arguments.data / "runs"):
        with tempfile.TemporaryDirectory() as folder:
            accuracy, commonest = measure(case, Path(folder), arguments.classifier)
        print(f"{case.name:<34}{accuracy:.3f}   commonest class {commonest:.3f}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        share = calibration_share(Path(folder), arguments.classifier)
    print(f"Calibrating on 240 mosaics of 64x64x34 takes {share:.3f} of their scan at a TR of 1 s.")


if __name__ == "__main__":
    main()
