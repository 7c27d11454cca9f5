"""Adds the folder of this release: ``python -m tests.compatibility.make``.

The study, plug-in and client are carried over from the newest folder. Extend them by what is new.
"""

import gzip
import json
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

from rtfmri.study.events import Event, events_text
from tests.compatibility.surface import surface
from tests.support import HAND_EVENTS, in_process, only, save_4d, small_run

RELEASES = sorted(
    (path.parent for path in Path(__file__).parent.glob("*/study.toml")),
    key=lambda folder: list(map(int, folder.name.split("."))),
)
_CARRIED_OVER = ("study.toml", "plugin.py", "client.py")
_EVENTS = (Event(8, 12, "left_hand"), Event(28, 12, "right_hand"))
_SMALL = {"shape": (32, 32, 16), "motion": 0.02}


def make(folder):
    (folder / "events.tsv").write_text(events_text(_EVENTS))
    with tempfile.TemporaryDirectory() as name:
        away = Path(name)
        (away / "cues.tsv").write_text(events_text(HAND_EVENTS))
        training = save_4d(away / "training.nii", small_run(1, HAND_EVENTS, 125, **_SMALL))
        in_process(
            "calibrate", training, "--events", away / "cues.tsv", "--out", away / "model.npz"
        )
        shutil.copy(away / "model.npz", folder)
        run = save_4d(away / "run.nii", small_run(2, _EVENTS, 24, **_SMALL))
        in_process("replay", run, "--study", folder / "study.toml", "--out", away / "out")
        recording = only(away / "out", "*_settings.json").parent
        shutil.copytree(recording, folder / recording.name)
    bold = only(folder, "*_bold.nii")
    bold.with_suffix(".nii.gz").write_bytes(gzip.compress(bold.read_bytes(), mtime=0))
    bold.unlink()
    only(folder, "*_report.html").unlink()
    (folder / "surface.json").write_text(json.dumps(surface(), indent=0) + "\n")


if __name__ == "__main__":
    new = Path(__file__).with_name(version("rtfmri"))
    if (new / "surface.json").exists():
        raise SystemExit(f"Version {new.name} has its folder, which must not change.")
    new.mkdir(exist_ok=True)
    for file in _CARRIED_OVER if new not in RELEASES else ():
        shutil.copy(RELEASES[-1] / file, new)
    make(new)
