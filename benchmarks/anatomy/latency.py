"""What a running alignment adds to the latency of feedback.

python -m benchmarks.anatomy.latency [--rounds N]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import serving
from rtfmri.outputs.recording.writing import write_image
from simulator.formats.mosaic import MosaicWriter
from simulator.paradigm import MOTOR_EVENTS
from simulator.structural import t1_of_another_day
from simulator.subject import VirtualSubject

_STUDY = "rois.motor = { centre_mm = [38, -22, 56], radius_mm = 8 }\n"
_CASES = {"No T1 image": "", "While aligning": "anatomy.t1 = 'T1w.nii.gz'\n"}
_VOLUMES, _PAUSE_S = 30, 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    subject = VirtualSubject()
    files = list(
        map(MosaicWriter(subject.series, 1).encode, subject.perform(MOTOR_EVENTS, _VOLUMES))
    )
    latencies: dict[str, list[float]] = {name: [] for name in _CASES}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_image(folder / "T1w.nii.gz", t1_of_another_day())
        for number, name in enumerate(list(_CASES) * parser.parse_args().rounds):
            (study := folder / "study.toml").write_text(_STUDY + _CASES[name])
            with serving.started(visit := folder / str(number), ["--study", str(study)]) as (
                _,
                client,
            ):
                for index, (file_name, content) in enumerate(files):
                    time.sleep(_PAUSE_S)
                    if any(visit.glob("out/alignment-*/*.json")):
                        break
                    closed = serving.deliver(visit / "export" / file_name, content)
                    latency_ms = serving.feedback_latency_ms(client, closed)
                    latencies[name] += [latency_ms] * (index > 0)
    plain_ms = np.median(latencies["No T1 image"])
    print("| Case | Volumes | Median ms | 95th ms | Median, of that with none |")
    for name, values in latencies.items():
        median, tail = np.percentile(values, [50, 95])
        print(f"| {name} | {len(values)} | {median:.1f} | {tail:.1f} | {median / plain_ms:.2f} |")


if __name__ == "__main__":
    main()
