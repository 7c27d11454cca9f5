"""Checking the CPU's compiled kernels against the array back end on NumPy.

The kernels lean on Numba's internals, so a new Numba, LLVM or processor can stop them from
compiling, or make them give wrong numbers. The array back end has no such risk, and is the judge.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from rtfmri.compute.array.backend import numpy_backend
from rtfmri.compute.courses import padded
from rtfmri.compute.device import Float32Array
from rtfmri.compute.interface import Backend
from rtfmri.processing.device.self_test import SelfTestResult, self_test

_LONGEST_REASON = 160
_TOLERANCE = 1e-3
"""For results of single kernels, whose inputs are of about unit size."""


class KernelError(Exception):
    """The compiled kernels cannot be used. The text reads on from "because"."""


def open_kernels(threads: int) -> tuple[Backend, SelfTestResult]:
    """Return the compiled back end, warmed up and checked, with the numbers of its self-test.

    A self-test of the array back end would slow every start. So numbers that have once agreed with
    it are remembered by their digest, in Numba's cache folder. Whatever changes one bit of them,
    be it a new compilation, a damaged cache or another processor, brings the comparison back.

    Raises
    ------
    KernelError
        If the kernels do not compile, raise an error, or disagree with the array back end.
    """
    with _as_kernel_error("its kernels cannot be compiled"):
        from rtfmri.compute.cpu.backend import CpuBackend, cache_folder  # This compiles them.

    with _as_kernel_error("its kernels fail the start-up check"):
        backend = CpuBackend(threads)
        result = self_test(backend)
        optional = _optional_results(backend)
        digest = _digest([*result.numbers.values(), *optional.values()])
        passed_before = cache_folder() / f"checked-{digest}"
        if passed_before.exists():
            return backend, result

    reference = numpy_backend()
    difference = result.difference(self_test(reference))
    if difference is None:
        difference = _difference(optional, _optional_results(reference))
    if difference is not None:
        raise KernelError(f"its kernels give wrong {difference} in the start-up check")
    with suppress(OSError):  # The next start then compares again.
        passed_before.touch()
    return backend, result


def check_course_kernels(backend: Backend) -> None:
    """Compile the kernels that only the permutation test uses, and check them on a few voxels.

    Raises
    ------
    KernelError
        If they do not compile, raise an error, or disagree with the array back end.
    """
    with _as_kernel_error("its kernels for the permutation test cannot be compiled"):
        backend.courses()
    with _as_kernel_error("its kernels for the permutation test fail their check"):
        found = _course_results(backend)
    difference = _difference(found, _course_results(numpy_backend()))
    if difference is not None:
        raise KernelError(f"its kernels for the permutation test give wrong {difference}")


@contextmanager
def _as_kernel_error(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Numba's errors run to pages.
        first_line = str(error).strip().partition("\n")[0][:_LONGEST_REASON].rstrip(".")
        raise KernelError(f"{what} ({type(error).__name__}: {first_line})") from error


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(values.tobytes())
    return digest.hexdigest()[:32]


def _difference(found: dict[str, Float32Array], expected: dict[str, Float32Array]) -> str | None:
    """Name the first kind of result that differs by more than rounding could explain."""
    for kind, values in expected.items():
        if not np.allclose(found[kind], values, rtol=_TOLERANCE, atol=_TOLERANCE):
            return kind
    return None


def _optional_results(backend: Backend) -> dict[str, Float32Array]:
    """Use the kernels that a live run needs only with some settings, as the self-test may not."""
    random = np.random.default_rng(0)
    image = backend.upload(random.random((5, 4, 3), np.float32))
    indices = backend.upload(random.integers(60, size=(8, 37)))
    weights = backend.upload(random.random((8, 37), np.float32))
    return {
        "interpolated values": backend.download(backend.take(image, indices, weights)),
        "robust weights": backend.download(backend.mean_distances(weights)),
    }


def _course_results(backend: Backend) -> dict[str, Float32Array]:
    """Use each kernel once. The sizes fill whole vectors and leave a part of one."""
    volumes, voxels, ar_order = 90, 37, 2
    random = np.random.default_rng(0)
    innovations = random.standard_normal((volumes, voxels), np.float32)
    colouring = random.random((ar_order + 1, ar_order + 1, voxels), np.float32)
    colouring /= 2
    orthonormal = np.linalg.qr(random.standard_normal((volumes, 5), np.float32))[0].T
    nuisance, tested = orthonormal[:3], backend.upload(padded(orthonormal[3:]))
    neighbours = backend.upload(random.integers(voxels, size=(voxels, 3), dtype=np.int32))
    weights = backend.upload(random.random((voxels, 3), np.float32))
    band = backend.upload(random.random(3, np.float32))

    kernels = backend.courses()
    noise = kernels.surrogates(innovations, colouring, nuisance)(random.permutation(volumes))
    mixed = kernels.mix(noise, neighbours, weights)
    gram, effects = kernels.products([noise, mixed], tested)
    return {
        "surrogate data": noise,
        "filtered time series": mixed,
        "fits": kernels.fit(mixed, tested, band),
        "covariances": gram,
        "effects": effects,
    }
