"""A strict stand-in for CuPy, which computes with NumPy and runs CUDA C on the host.

It refuses more than CuPy does: whatever would move data unseen, and NumPy numbers, which would
turn float32 into float64. It notes each transfer, and each call for checking against real CuPy.
"""

import ctypes
import operator
import re
import subprocess
import tempfile
from functools import cache, partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import ndimage

_HOST_PRELUDE = """
#include <algorithm>
#include <math.h>
using std::max, std::min;
#define __global__
struct { int x; } blockIdx, blockDim, threadIdx;
"""
_HOST_LAUNCH = """
extern "C" void launch_{name}(int blocks, int threads, {parameters}) {{
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) {name}({names});
}}
"""
_C_TYPES = {"float": np.float32, "int": np.int32}
_PLAIN = (bool, int, float, str, type, slice, type(None), type(...))


class Card:
    """One pretend device. Once it has done `operations_left` more, everything fails."""

    def __init__(self):
        self.uploads, self.downloads, self.calls = [], [], set()
        self.operations_left = float("inf")
        self.visible = True
        self.replaced = {}
        self.cupy = self._module("cupy", np)
        self.cupy.asarray, self.cupy.asnumpy = self._upload, self._download
        self.cupy.RawKernel = partial(_RawKernel, self)
        self.cupy.cuda = SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=self._count))
        self.ndimage = self._module("cupyx.scipy.ndimage", ndimage)

    def note(self, name, arguments=(), options=()):
        self.calls.add((name, len(arguments), tuple(sorted(options))))
        self.operations_left -= 1
        if self.operations_left < 0:
            raise RuntimeError("cudaErrorLaunchFailure: unspecified launch failure")

    def run(self, name, function, /, *arguments, **options):
        self.note(name, arguments, options)
        function = self.replaced.get(name, function)
        result = function(*_opened(arguments), **{k: _opened(v) for k, v in options.items()})
        return None if result is None else OnDevice(self, np.asarray(result))

    def _module(self, name, source):
        module = ModuleType(name)
        module.__spec__ = ModuleSpec(name, None)

        def find(attribute):
            if attribute.startswith("_"):
                raise AttributeError(attribute)
            return partial(self.run, f"{name}.{attribute}", getattr(source, attribute))

        module.__getattr__ = find
        return module

    def _count(self):
        self.note("cupy.cuda.runtime.getDeviceCount")
        if not self.visible:
            raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
        return 1

    def _upload(self, array):
        self.note("cupy.asarray", [array])
        self.uploads.append(array.nbytes)
        return OnDevice(self, array.copy("K"))

    def _download(self, array):
        self.note("cupy.asnumpy", [array])
        self.downloads.append(array.hidden.nbytes)
        return array.hidden.copy()


def _opened(value):
    if isinstance(value, OnDevice):
        return value.hidden
    if type(value) in (tuple, list):
        return type(value)(map(_opened, value))
    if type(value) not in _PLAIN:
        raise TypeError(f"A {type(value).__name__} of the host meets the device.")
    return value


def _index(key):
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, list) or (isinstance(part, OnDevice) and part.dtype == bool):
            raise TypeError("This index needs a hidden transfer.")
    return key


class OnDevice:
    __array_ufunc__ = None

    def __init__(self, card, hidden):
        self.card, self.hidden = card, hidden
        self.shape, self.ndim, self.dtype = hidden.shape, hidden.ndim, hidden.dtype

    @property
    def T(self):
        return OnDevice(self.card, self.hidden.T)

    def __getitem__(self, key):
        return self.card.run("cupy.ndarray.__getitem__", operator.getitem, self, _index(key))

    def __setitem__(self, key, value):
        self.card.run("cupy.ndarray.__setitem__", operator.setitem, self, _index(key), value)

    def _refuse(self, *arguments, **options):
        raise TypeError("This is a hidden transfer from the device.")

    __array__ = __bool__ = __float__ = __int__ = __index__ = __iter__ = __eq__ = _refuse


def _method(name):
    def method(self, *arguments, **options):
        if name.startswith("__") and any(type(each) in (list, tuple) for each in arguments):
            raise TypeError("A list of the host meets the device.")
        function = getattr(np.ndarray, name)
        return self.card.run(f"cupy.ndarray.{name}", function, self, *arguments, **options)

    return method


_OPERATORS = [f"__{side}{o}__" for o in ("add", "sub", "mul", "truediv") for side in ("", "r", "i")]
_METHODS = ("astype", "reshape", "ravel", "sum", "mean", "min", "max", "argmax")
for _name in (*_OPERATORS, "__matmul__", "__neg__", "__lt__", "__gt__", *_METHODS):
    setattr(OnDevice, _name, _method(_name))


@cache
def _on_host(code):
    """Return by name a function that runs a kernel's threads in turn, and its parameters' types."""
    source = _HOST_PRELUDE + code
    declared = {}
    for name, parameters in re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.DOTALL):
        declared[name] = re.findall(r"(\w+)(\*?) (\w+)\s*(?:,|$)", parameters)
        names = ", ".join(each for _, _, each in declared[name])
        source += _HOST_LAUNCH.format(name=name, parameters=parameters, names=names)
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
        subprocess.run(["c++", *flags], input=source, text=True, check=True)
        loaded = ctypes.CDLL(library)
    return {name: (loaded[f"launch_{name}"], declared[name]) for name in declared}


class _RawKernel:
    def __init__(self, card, code, name):
        card.note("cupy.RawKernel", [code, name])
        self._card = card
        self._code = code
        self._name = name

    def __call__(self, grid, block, arguments):
        self._card.note("cupy.RawKernel.__call__", [self, grid, block, arguments])
        launch, declared = _on_host(self._code)[self._name]
        passed = []
        for value, (kind, pointer, name) in zip(arguments, declared, strict=True):
            if pointer:
                assert value.dtype == _C_TYPES[kind], name
                assert value.hidden.flags.c_contiguous, name
                passed.append(ctypes.c_void_p(value.hidden.ctypes.data))
            else:
                assert type(value) is _C_TYPES[kind], name
                passed.append(np.ctypeslib.as_ctypes_type(value.dtype)(value))
        (blocks,), (threads,) = grid, block
        assert 0 < blocks < 2**31
        assert 0 < threads <= 1024
        launch(blocks, threads, *passed)
