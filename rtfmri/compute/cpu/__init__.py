"""The CPU back end: Numba kernels, written for vector registers and blocked for the cache."""
