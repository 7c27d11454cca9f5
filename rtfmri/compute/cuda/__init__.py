"""The GPU back end: the array code on CuPy, with its two longest chains fused into CUDA C."""
