"""The CPU back end: Numba kernels on one thread."""
