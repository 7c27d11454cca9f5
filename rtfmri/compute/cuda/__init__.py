"""The GPU back end: the array code on CuPy, with its longest chains fused into CUDA C."""
