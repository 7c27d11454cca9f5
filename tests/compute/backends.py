"""Every back end, as a fixture that test modules take in place of the CPU's alone."""

import shutil
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from rtfmri.compute.array.backend import ArrayBackend, numpy_backend
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.compute.cuda import opening
from rtfmri.compute.device import Device
from rtfmri.compute.interface import NoDevice
from tests.compute.stand_in import Card
from tests.support import skip_outside_ci


@contextmanager
def plugged_in():
    """Yield a stand-in card, which this process then finds as it would a real one."""
    if not shutil.which("c++"):
        skip_outside_ci("running CUDA C on the host needs a C++ compiler")
    card = Card()
    modules = {"cupy": card.cupy, "cupyx.scipy": SimpleNamespace(ndimage=card.ndimage)}
    with pytest.MonkeyPatch.context() as patches, patch.object(opening, "_has_driver"):
        for name, module in modules.items():
            patches.setitem(sys.modules, name, module)
        yield card


@pytest.fixture(name="card")
def stand_in_card():
    with plugged_in() as card:
        yield card


def unfused(card):
    return ArrayBackend(Device(card.cupy, card.ndimage, card.cupy.asnumpy))


def real_gpu():
    try:
        return opening.open_gpu()
    except NoDevice as error:
        pytest.skip(str(error))


_KINDS = ["cpu", "numpy", "strict", "strict fused", pytest.param("gpu", marks=pytest.mark.gpu)]


@pytest.fixture(scope="module", params=_KINDS, name="backend")
def every_backend(request):
    if request.param == "strict fused":
        with plugged_in():
            return opening.open_gpu()
    return {
        "cpu": CpuBackend,
        "numpy": numpy_backend,
        "strict": lambda: unfused(Card()),
        "gpu": real_gpu,
    }[request.param]()
