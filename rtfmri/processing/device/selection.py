"""Choosing where to compute, so that the first volumes of a scan are as fast as the rest."""

import gc
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from rtfmri.compute.cpu.threads import cores
from rtfmri.compute.cuda.opening import open_gpu
from rtfmri.compute.interface import Backend, DeviceError, NoDevice
from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.processing.device.self_test import SelfTestResult, self_test

_MOST_THREADS = 4


@dataclass
class Devices:
    """Back ends that have been through a small run. `gpu` is dropped for good if it fails."""

    cpu: Backend
    gpu: Backend | None = None
    refusal: DeviceError | None = None
    """Why ``auto`` did not choose the GPU."""

    @property
    def backend(self) -> Backend:
        return self.gpu or self.cpu

    @property
    def gpu_is_faulty(self) -> bool:
        """Whether this computer is set up for a GPU, which could not be used."""
        return self.refusal is not None and not isinstance(self.refusal, NoDevice)

    def __str__(self) -> str:
        reason = f", because {self.refusal}" if self.refusal else ""
        return f"Computing on the {'GPU' if self.gpu else 'CPU'}{reason}."


def open_devices(settings: ComputeSettings) -> Devices:
    """Warm the back ends up, check the GPU against the CPU, and set the process up for latency."""
    from rtfmri.compute.cpu.backend import CpuBackend  # Importing it compiles the kernels.

    # The matrices are tiny: BLAS threads would only spin, and take cores from our own.
    threadpool_limits(1, user_api="blas")
    devices = Devices(CpuBackend(settings.threads or _half_the_cores()))
    expected = self_test(devices.cpu)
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
