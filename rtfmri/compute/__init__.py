"""The few hot operations, behind one interface."""

from rtfmri.compute.interface import Backend
from rtfmri.errors import UserError


def select_backend(device: str) -> Backend:
    """Return the back end for ``auto``, ``cpu`` or ``cuda``, with its kernels compiled."""
    if device == "cuda":
        raise UserError(
            "The device 'cuda' is not available: this version has no GPU back end. "
            "Use --device cpu or --device auto."
        )
    from rtfmri.compute.cpu.backend import CpuBackend  # Importing it compiles the kernels.

    return CpuBackend()
