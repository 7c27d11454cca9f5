"""Making odd exports from sound ones, and replaying or serving them."""

import io
import json
import random

import nibabel as nib
import pydicom

from tests.server.faults.simulated_time import simulated_server
from tests.support import edited, in_process, of_type, only, recorded_messages, write_files


def sample_files(data, case):
    """Return the content of each file of a sample, in the order of the image numbers."""
    contents = [path.read_bytes() for path in (data / "scanner-formats" / case / "in").iterdir()]
    return sorted(contents, key=lambda each: pydicom.dcmread(io.BytesIO(each)).InstanceNumber)


def named(contents, per_volume):
    """Return a list of (name, content) for each volume. The names are in no order."""
    names = random.Random(1).sample(range(10**6), len(contents))
    files = [(f"{name}.dcm", content) for name, content in zip(names, contents, strict=True)]
    return [files[first : first + per_volume] for first in range(0, len(files), per_volume)]


def each_edited(files_by_volume, change):
    """Return the files after ``change(header, index)``."""
    return [
        [(name, edited(content, lambda h, i=index: change(h, i))) for name, content in files]
        for index, files in enumerate(files_by_volume)
    ]


def replayed(folder, files_by_volume, *options):
    """Replay files that are written to ``folder / "in"``, and return the messages."""
    for files in files_by_volume:
        write_files(folder / "in", files)
    in_process("replay", folder / "in", "--out", folder / "replayed", *options)
    return recorded_messages(folder / "replayed")


def served(folder, files_by_volume, pauses_s, **scanner):
    """Serve files with a pause, or each of a list of pauses, after each volume."""
    if not isinstance(pauses_s, list):
        pauses_s = [pauses_s] * len(files_by_volume)
    (folder / "export").mkdir(exist_ok=True)
    settings = {"scanner": {"volumes": len(files_by_volume), **scanner}}
    with simulated_server(folder, settings) as server:
        for files, pause_s in zip(files_by_volume, pauses_s, strict=True):
            write_files(folder / "export", files)
            server.wait(pause_s)
        return server.until("run_end")


def recorded(folder):
    """Return the image and the sidecar of the only recording in a folder."""
    return nib.load(only(folder, "*_bold.nii")), json.loads(only(folder, "*_bold.json").read_text())


def texts(messages, *codes):
    """Return the texts of the alerts with these codes."""
    return [alert["text"] for alert in of_type(messages, "alert") if alert["code"] in codes]
