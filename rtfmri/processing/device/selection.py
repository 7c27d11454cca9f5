"""Choosing where to compute, so that the first volumes of a scan are as fast as the rest.

There are three back ends. The GPU's is taken if there is a card and it agrees with the CPU's. The
CPU's is the compiled kernels if they pass their check, and else the array code on NumPy.
"""

import gc
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from threadpoolctl import threadpool_limits

from rtfmri.compute.array.backend import numpy_backend
from rtfmri.compute.cpu.threads import cores
from rtfmri.compute.cuda.opening import open_gpu
from rtfmri.compute.interface import Backend, DeviceError, NoDevice
from rtfmri.core.errors import UserError, cause
from rtfmri.core.results import Alert, Notify
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.processing.device.kernel_check import KernelError, check_course_kernels, open_kernels
from rtfmri.processing.device.self_test import SelfTestResult, self_test

BackendFactory = Callable[[], Backend]
"""Makes a back end. One back end serves one thread."""

_MOST_THREADS = 4
_GPU_UNUSED, _KERNELS_UNUSED = "gpu_unused", "kernels_unused"


@dataclass
class Devices:
    """The back ends that this computer can use, each warmed up and checked by a small run.

    ``str(devices)`` tells the operator where the work is done, and why nothing faster does it.

    Attributes
    ----------
    cpu
        The compiled kernels, or the array back end on NumPy if there is a `kernel_fault`.
    gpu
        None if there is no usable GPU. It is dropped for good if it fails.
    refusal
        Why ``auto`` did not choose the GPU.
    kernel_fault
        Why the CPU's compiled kernels are not used.
    """

    cpu: Backend
    gpu: Backend | None = None
    refusal: DeviceError | None = None
    kernel_fault: str | None = None

    @property
    def backend(self) -> Backend:
        """The fastest back end that works."""
        return self.gpu or self.cpu

    @property
    def gpu_is_faulty(self) -> bool:
        """Whether this computer is set up for a GPU, which could not be used."""
        return self.refusal is not None and not isinstance(self.refusal, NoDevice)

    def warnings(self) -> list[Alert]:
        """Return an alert for each back end that should work here and does not."""
        found = []
        if self.gpu_is_faulty:
            found.append(Alert("warning", _GPU_UNUSED, self._device_text()))
        if self.kernel_fault is not None:
            found.append(Alert("warning", _KERNELS_UNUSED, self._kernel_text()))
        return found

    def prepare_permutations(self, send: Notify) -> BackendFactory:
        """Check the permutation test's own kernels, and return what makes working CPU back ends.

        The server never needs these kernels, so `open_devices` leaves them out. If they fail,
        `cpu` becomes the array back end, and an alert goes to `send`.
        """
        if self.kernel_fault is None:
            try:
                check_course_kernels(self.cpu)
            except KernelError as error:
                self.cpu = numpy_backend()
                self.kernel_fault = str(error)
                send(Alert("warning", _KERNELS_UNUSED, self._kernel_text()))
        return _factory_of(self)

    def __str__(self) -> str:
        if self.kernel_fault is None:
            return self._device_text()
        return f"{self._device_text()} {self._kernel_text()}"

    def _device_text(self) -> str:
        reason = f", because {self.refusal}" if self.refusal else ""
        return f"Computing on the {'GPU' if self.gpu else 'CPU'}{reason}."

    def _kernel_text(self) -> str:
        return (
            f"The CPU uses plain NumPy, which is slower, because {self.kernel_fault}. "
            "Install again with --constraint constraints.txt."
        )


def open_devices(settings: ComputeSettings) -> Devices:
    """Choose, warm up and check the back ends, and set the process up for low latency.

    Parameters
    ----------
    settings
        The device that is asked for, and the number of threads for the CPU's kernels.

    Raises
    ------
    UserError
        If ``cuda`` is asked for, and the GPU cannot be used.
    """
    # The matrices are tiny: BLAS threads would only spin, and take cores from our own.
    threadpool_limits(1, user_api="blas")
    devices, expected = _open_cpu(settings.threads or _half_the_cores())
    if settings.device != "cpu":
        try:
            devices.gpu = _checked_gpu(expected)
        except DeviceError as error:
            if settings.device == "cuda":
                raise UserError(
                    f"The GPU cannot be used, because {error}. --device cpu works without it."
                ) from error
            devices.refusal = error.with_traceback(None)
    # The collector need never again walk the many objects that importing has made.
    gc.collect()
    gc.freeze()
    return devices


@cache
def cpu_factory(permutations: bool = False) -> BackendFactory:
    """Return what makes working CPU back ends, for code that is given no `Devices`.

    That is registration, and with `permutations` a cluster's worker. The kernels are checked once
    in each process. A fault is logged, since there is nowhere to send an alert.
    """
    devices, _ = _open_cpu(threads=1)
    if permutations:
        devices.prepare_permutations(lambda message: None)
    for alert in devices.warnings():
        logging.getLogger(__name__).warning(alert.text)
    return _factory_of(devices)


def _open_cpu(threads: int) -> tuple[Devices, SelfTestResult]:
    try:
        backend, result = open_kernels(threads)
    except KernelError as error:
        devices = Devices(numpy_backend(), kernel_fault=str(error))
        return devices, self_test(devices.cpu)
    return Devices(backend), result


def _factory_of(devices: Devices) -> BackendFactory:
    if devices.kernel_fault is not None:
        return numpy_backend
    from rtfmri.compute.cpu.backend import CpuBackend  # It can be imported only if it compiles.

    return CpuBackend


def _checked_gpu(expected: SelfTestResult) -> Backend:
    try:
        gpu = open_gpu()
        difference = self_test(gpu).difference(expected)
    except NoDevice:
        raise
    except Exception as error:
        reason = error if isinstance(error, DeviceError) else cause(error)
        raise DeviceError(f"CuPy failed its start-up check ({reason})") from None
    if difference:
        raise DeviceError(f"the GPU's {difference} differ from the CPU's in the start-up check")
    return gpu


def _half_the_cores() -> int:
    """The rest are left to the reader, the apps and the display."""
    return min(max(cores() // 2, 1), _MOST_THREADS)
