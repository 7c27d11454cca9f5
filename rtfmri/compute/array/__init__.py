"""The compute interface in array code, which runs unchanged on NumPy and on CuPy.

On NumPy it is the readable reference for the other kernels, and their fallback.

`xp` is the array module. Images are held transposed, as C-ordered (k, j, i) arrays. Device arrays
meet only each other and Python numbers: a NumPy array would need a transfer, and a NumPy number
would change their precision.
"""
