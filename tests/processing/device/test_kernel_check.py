"""Going on with NumPy when the CPU's compiled kernels are broken."""

import subprocess
import sys

import numpy as np
import pytest

from rtfmri.compute.array.backend import numpy_backend
from rtfmri.compute.cpu import backend as compiled
from rtfmri.compute.cpu import voxels
from rtfmri.core.image import SpatialImage
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.processing.device.selection import Devices, open_devices
from rtfmri.processing.registration import sampling


def fail(*arguments):
    raise RuntimeError("LLVM gave up\nand said much more")


def write_zeros(*arguments):
    arguments[-1][...] = 0


FAULTS = {
    "cannot be compiled": lambda patch: patch.setitem(sys.modules, compiled.__name__, None),
    "RuntimeError: LLVM gave up)": lambda patch: patch.setattr(voxels, "take_shares", fail),
    "wrong z-scores": lambda patch: patch.setattr(voxels, "z_scores", write_zeros),
    "wrong robust weights": lambda patch: patch.setattr(voxels, "mean_distances", write_zeros),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_broken_kernels_give_way_to_numpy_with_a_warning(cpu, monkeypatch, reason):
    assert cpu.name == "cpu"  # So an earlier check has passed, and is remembered.
    FAULTS[reason](monkeypatch)
    devices = open_devices(ComputeSettings(device="cpu"))
    assert devices.backend.name == "array"
    (warning,) = devices.warnings()
    code, text = warning.code, warning.text
    assert code == "kernels_unused"
    assert reason in text
    assert text in str(devices)


def test_the_permutation_tests_kernels_are_checked_when_they_are_wanted(cpu, monkeypatch):
    alerts = []
    assert Devices(cpu).prepare_permutations(alerts.append)().name == "cpu"
    assert not alerts
    monkeypatch.setattr("rtfmri.compute.cpu.courses._mix", write_zeros)
    devices = Devices(cpu)
    assert devices.prepare_permutations(alerts.append)().name == devices.cpu.name == "array"
    assert [alert.code for alert in alerts] == ["kernels_unused"]


def test_registration_smooths_alike_on_numpy(volumes, monkeypatch):
    image = SpatialImage(volumes[0].data, volumes[0].series.grid)
    expected = sampling.smoothed(image, 5.0)
    monkeypatch.setattr(sampling, "cpu_factory", lambda: numpy_backend)
    np.testing.assert_allclose(sampling.smoothed(image, 5.0).data, expected.data, atol=0.01)


def test_without_numba_the_pipeline_runs_and_alignment_says_why_it_cannot():
    script = """
import sys
sys.modules["numba"] = None
import rtfmri.offline.permutation.null_distribution
from rtfmri.core.errors import UserError
from rtfmri.processing.device.selection import cpu_factory
from rtfmri.processing.registration.head import study_head
from rtfmri.processing.registration.template import read_map
print(cpu_factory()().name)
try:
    study_head(read_map("t1"))
except UserError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.startswith("array\nAlignment needs Numba"), done.stderr
    assert "The CPU uses plain NumPy" in done.stderr
