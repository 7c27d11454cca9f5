"""Helpers that several test files share."""

import io
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import nibabel as nib
import numpy as np
import pydicom
import pytest

from calibration.collecting import ExampleCollector
from calibration.paradigm import make_paradigm
from rtfmri import Client
from rtfmri.cli import build_app
from rtfmri.cli.status import StatusDisplay
from rtfmri.core.results import EndReason
from rtfmri.core.timeline import Event
from rtfmri.core.timing import Stop
from rtfmri.inputs.study.file import merge, validate
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.dispatch import Dispatcher
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.pipeline import Pipeline
from rtfmri.processing.plugins.host import Plugins
from rtfmri.server.runner import Runner
from rtfmri.server.serve import serve
from simulator import children
from simulator.formats import WRITERS
from simulator.formats.base import PLAIN
from simulator.formats.mosaic import MosaicWriter
from simulator.subject import VirtualSubject

PATIENCE_S = 60
_FIRST_PORT = 20000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 5)
_PORT_TURNS = count(97 * os.getpid())
SHORT_EVENTS = (
    Event(6, 12, "left_hand"),
    Event(24, 12, "right_hand"),
    Event(42, 12, "left_hand"),
    Event(60, 12, "right_hand"),
)
MARKUP = "<img src=x onerror=alert(1)>&amp;"
HAND_EVENTS = make_paradigm(["left_hand", "right_hand"])


def skip_outside_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def slow_case(*values):
    """Return a case of a parametrized test that is left to ``make test-slow``."""
    return pytest.param(*values, marks=pytest.mark.slow)


def free_port():
    """Return the first of three fresh ports, below those of outgoing connections."""
    with children.reserved_port(_FIRST_PORT + 4 * (next(_PORT_TURNS) % 500)) as port:
        return port


def command(*arguments):
    return [sys.executable, "-m", "rtfmri", *map(str, arguments)]


def rtfmri(*arguments, status=0, **options):
    """Run a command to its end, and check its exit status."""
    done = subprocess.run(command(*arguments), capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def in_process(*arguments):
    """Run a command without the seconds that a new process takes. A mistake raises `UserError`."""
    return build_app()(list(map(str, arguments)), standalone_mode=False)


@contextmanager
def serving(port, *arguments, **options):
    """Yield ``rtfmri serve`` once it is ready, and kill it at the end."""
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command("serve", "--port", port, *arguments), **options) as process:
        try:
            while (line := process.stdout.readline()).startswith(("Aligning", "The template is")):
                pass
            assert line.startswith("Ready"), line or process.stderr.read()
            process.port = port
            yield process
        finally:
            process.kill()


@contextmanager
def server_process(*arguments, **options):
    """Yield ``rtfmri serve``, once it is ready, and a client of it."""
    with serving(free_port(), *arguments, **options) as process, Client(process.port) as client:
        yield process, client


@contextmanager
def server_thread(folder, settings=None, events=(), runs=None):
    """Yield a client of a real server in this process, which watches ``folder / "export"``."""
    port, ready, stop = free_port(), threading.Event(), Stop()
    places = {
        "scanner": {"watch": folder / "export"},
        "output": {"folder": folder / "out"},
        "network": {"port": port},
        "dashboard": {"enabled": False},
    }
    study = load_study(validate(merge(places, settings or {})), events)
    options = {"runs": runs, "on_ready": ready.set}
    thread = threading.Thread(target=serve, args=(study, StatusDisplay(None), stop), kwargs=options)
    with Client(study.settings.network.port) as client:
        client.port = study.settings.network.port
        thread.start()
        try:
            assert ready.wait(PATIENCE_S)
            yield client
        finally:
            stop.set()
            thread.join()


def until(client, kind, **fields):
    """Return the messages up to and including the first of a type that has these fields."""
    messages, deadline = [], time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        if message := client.receive(0.1):
            messages.append(message)
            if message["type"] == kind and fields.items() <= message.items():
                return messages
    raise AssertionError(f"No {kind} {fields} came, after {messages[-5:]}")


def of_type(messages, kind):
    return [message for message in messages if message["type"] == kind]


def indices(messages):
    return [message["index"] for message in of_type(messages, "volume")]


def codes(messages):
    return [message["code"] for message in of_type(messages, "alert")]


def numbers(messages):
    """Return results without what depends on when and where they were computed."""
    varying = {"time", "latency_ms", "stale", "version", "run", "seq"}
    kinds = ("volume", "activation", "classification", "feedback", "roi", "analysis")
    kept = [message for message in messages if message["type"] in kinds]
    return [{key: value for key, value in m.items() if key not in varying} for m in kept]


def feedback(messages, name, field="value"):
    return [m[field] for m in of_type(messages, "feedback") if m["name"] == name]


def sphere(centre_mm=(38, -22, 56), radius_mm=12):
    """Return an ROI's settings: by default the virtual subject's left hand."""
    return {"centre_mm": list(centre_mm), "radius_mm": radius_mm}


def save_image(path, data, affine):
    nib.Nifti1Image(np.asarray(data, np.float32), affine).to_filename(path)
    return path


def record_runs(backend, out, runs, settings, events=(), patient=True):
    """Analyse and record runs as one visit, and return the messages of each."""
    study, sent = load_study(validate(settings), events), []
    with Plugins(study.settings.plugins, patient) as plugins:
        dispatcher = Dispatcher([lambda message: sent[-1].append(message)])
        runner = Runner(study, Devices(backend), out, dispatcher, plugins)
        for volumes in runs:
            sent.append([])
            runner.get_ready()
            runner.begin(volumes[0].series)
            for volume in volumes:
                runner.analyse(volume, 0.0)
            runner.end(EndReason.COMPLETE)
    return sent


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def recorded_messages(folder):
    return list(map(json.loads, only(folder, "*_messages.jsonl").read_text().splitlines()))


def run_config(settings=None, events=(), **changes):
    """Return the configuration of a study's task run."""
    return replace(load_study(validate(settings or {}), events).run_config(), **changes)


def as_messages(results):
    return [result.to_message() for result in results]


def run_pipeline(backend, volumes, settings=None, events=(), analyses=None, model=None):
    study = load_study(validate(settings or {}), events)
    config = study.run_config(resources=replace(study.resources, model=model))
    pipeline = Pipeline(config, backend, volumes[0].series, analyses)
    results = pipeline.start()
    for volume in volumes:
        results += pipeline.step(volume).parts
    return pipeline, as_messages(results + pipeline.end(EndReason.COMPLETE))


def small_run(seed, events, count, **options):
    """Voxels this coarse alias the anatomy, which turns motion into noise, so the head is calm."""
    subject = VirtualSubject(seed, **{"shape": (40, 40, 20), "tr_s": 2.0, "motion": 0.1} | options)
    return list(subject.perform(events, count))


def collect(backend, volumes, events, settings=None):
    collector = ExampleCollector()
    run_pipeline(backend, volumes, settings, events, [collector])
    return collector.feature_space, collector.examples()


def accuracy(messages, events, tr_s=2.0, first=5):
    """Score classifications against the condition in force 5 s before mid-volume."""

    def cued(index):
        time_s = (index + 0.5) * tr_s - 5
        return next((e.condition for e in events if 0 <= time_s - e.onset_s < e.duration_s), "rest")

    results = [m for m in of_type(messages, "classification") if m["index"] >= first]
    return sum(m["label"] == cued(m["index"]) for m in results) / len(results)


def mosaics(volumes, number=1):
    """Return (name, content) for each volume, as one new series."""
    writer = MosaicWriter(volumes[0].series, number)
    return [writer.encode(volume) for volume in volumes]


def exported(volumes, file_format, number=1, variant=PLAIN):
    """Return a list of (name, content) for each volume, as one new series."""
    writer = WRITERS[file_format](volumes[0].series, number, variant)
    return [list(writer.files(volume).items()) for volume in volumes]


def edited(content, change=None, **fields):
    """Return a DICOM file with other fields, or after ``change(header)``."""
    header = pydicom.dcmread(io.BytesIO(content))
    for keyword, value in fields.items():
        setattr(header, keyword, value)
    if change:
        change(header)
    header.save_as(result := io.BytesIO())
    return result.getvalue()


def write_files(folder, files):
    for name, content in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def save_4d(path, volumes):
    series = volumes[0].series
    image = nib.Nifti1Image(np.stack([volume.data for volume in volumes], -1), series.grid.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = series.tr_s
    image.to_filename(path)
    return path


def assert_recorded(folder, volumes):
    """Some formats turn the axes round, so this compares in the world."""
    expected = np.stack([volume.data for volume in volumes], -1)
    assert_same_in_world(
        expected, volumes[0].series.grid.affine, nib.load(only(folder, "*_bold.nii"))
    )


def assert_same_in_world(data, affine, expected, atol=0.0):
    """Compare an array with a nibabel image, whatever the order of their axes."""
    ours, theirs = map(nib.as_closest_canonical, (nib.Nifti1Image(data, affine), expected))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=0.01)
    np.testing.assert_allclose(ours.get_fdata().squeeze(), theirs.get_fdata().squeeze(), atol=atol)


def assert_alike(messages, expected):
    """Compare results that differ only by rounding, as those of two back ends do."""
    on_a_knife_edge = ("peak_mm", "active_voxels")

    def leaves(value):
        if isinstance(value, dict):
            return leaves([value[key] for key in value if key not in on_a_knife_edge])
        return [x for each in value for x in leaves(each)] if isinstance(value, list) else [value]

    assert leaves(numbers(messages)) == [
        pytest.approx(leaf, rel=0.01, abs=0.01) if isinstance(leaf, float) else leaf
        for leaf in leaves(numbers(expected))
    ]
