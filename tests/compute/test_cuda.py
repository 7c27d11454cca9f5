"""What can be shown of the GPU back end without a card."""

import importlib
import inspect
import operator
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rtfmri import compute
from rtfmri.compute.cuda import opening
from rtfmri.compute.cuda.backend import SOURCE
from rtfmri.compute.cuda.opening import open_gpu
from rtfmri.compute.interface import NoDevice
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.null_distribution import Scorer
from rtfmri.processing.device.self_test import self_test
from rtfmri.processing.pipeline import Pipeline
from tests.compute.backends import plugged_in, unfused
from tests.compute.stand_in import Card
from tests.offline.permutation.cases import small_problem
from tests.support import HAND_EVENTS, skip_outside_ci


@pytest.fixture(scope="module")
def real():
    """Finds an object of the real CuPy by its dotted name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            importlib.import_module("cupyx.scipy.ndimage")
        except ImportError:
            skip_outside_ci('CuPy is missing: pip install ".[cuda-check]"')

    def find(name):
        package, _, rest = name.partition(".")
        return operator.attrgetter(rest)(importlib.import_module(package))

    return find


def signature(function):
    """Compiled functions give theirs in the first line of their documentation, with C types."""
    written = re.match(r"\s*[\w.]+(\(.*\))", function.__doc__ or "")
    if inspect.isfunction(function) or not written:
        return inspect.signature(function)
    untyped = re.sub(r"\b(str|tuple|bool|int) (?=\w)", "", written[1].replace("\\", ""))
    return inspect.signature(eval(f"lambda {untyped[1:-1]}: None"))


def test_every_name_and_argument_is_one_of_real_cupy(real):
    with plugged_in() as card:
        for backend in (open_gpu(), unfused(card)):
            self_test(backend)
            for case in (*((method,) for method in DETECTORS), ("cca", True)):
                Scorer(backend, small_problem(*case)[0]).permuted(0, 0)
    for name, count, keywords in card.calls:
        function = real(name)
        if name.startswith("cupy.ndarray.__"):  # Python fixes the arguments of operators.
            continue
        try:
            signature(function).bind(*[None] * count, **dict.fromkeys(keywords))
        except TypeError as error:
            pytest.fail(f"{name}: {error}")
    source = "".join(path.read_text() for path in Path(compute.__file__).parent.rglob("*.py"))
    written = set(re.findall(r"(?:xp|ndimage|cupy)\.(?:\w+\.)*(\w+)[()]", source))
    assert {"take", "correlate1d", "RawKernel", "getDeviceCount"} <= written
    assert written <= {name.rpartition(".")[2] for name, _, _ in card.calls}


def test_real_cupys_error_for_a_hidden_card_means_no_device(real, monkeypatch):
    def find_none():
        raise real("cupy.cuda.runtime.CUDARuntimeError")(100)

    monkeypatch.setattr(opening, "_has_driver", lambda: True)
    monkeypatch.setattr(real("cupy.cuda.runtime"), "getDeviceCount", find_none)
    with pytest.raises(NoDevice, match="finds no card"):
        open_gpu()


@pytest.mark.parametrize("which", [min, max], ids=["oldest card", "newest card"])
def test_nvrtc_compiles_the_kernels(real, which):
    nvrtc = importlib.import_module("cupy_backends.cuda.libs.nvrtc")
    program = nvrtc.createProgram(SOURCE, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch=sm_{which(nvrtc.getSupportedArchs())}"])
        assert "kernels.cu" not in nvrtc.getProgramLog(program)
        binary = nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert b"spline_pass" in binary
    assert b"autocorrelation" in binary


def test_a_volume_is_one_upload_and_only_small_results_come_back(card, hands, outcome):
    study = validate({"glm": {"window_volumes": 20}})
    config = replace(load_study(study, HAND_EVENTS).run_config(), model=outcome.model)
    pipeline = Pipeline(config, open_gpu(), hands[0].series)
    for volume in hands[:25]:
        card.uploads.clear()
        card.downloads.clear()
        result = pipeline.step(volume)
    assert [part.TYPE for part in result.parts] == ["volume", "classification", "activation"]
    assert pipeline.maps
    assert [size for size in card.uploads if size > 8192] == [volume.data.nbytes]
    assert sum(card.downloads) < 4096


@pytest.mark.parametrize(
    "misuse",
    [
        lambda xp, a: a + np.ones(3),
        lambda xp, a: np.ones(3) * a,
        lambda xp, a: a * np.float64(2),
        lambda xp, a: a + [1, 2, 3],  # noqa: RUF005
        lambda xp, a: xp.maximum(a, np.ones(3)),
        lambda xp, a: np.asarray(a),
        lambda xp, a: np.sqrt(a),
        lambda xp, a: float(a.sum()),
        lambda xp, a: bool(a.sum() > 0),
        lambda xp, a: list(a),
        lambda xp, a: a[a > 0],
        lambda xp, a: a[[0, 1]],
        lambda xp, a: a[np.arange(2)],
    ],
)
def test_the_stand_in_refuses_hidden_transfers_and_mixed_operands(misuse):
    cupy = Card().cupy
    with pytest.raises(TypeError):
        misuse(cupy, cupy.asarray(np.ones(3)))
