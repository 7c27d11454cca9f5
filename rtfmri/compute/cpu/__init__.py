"""The CPU back end: Numba kernels, written for vector registers and blocked for the cache.

``backend`` is the way in. The kernels are in ``filters``, ``resampling``, ``phase``, ``kalman``,
``voxels`` and ``courses``, and are written in the vector type of ``lanes``. They cannot allocate,
so their callers give them memory from ``buffers``, and share them between ``threads``.

Only ``jit``, ``buffers`` and ``threads`` can be imported where Numba is broken. Get a back end from
`rtfmri.processing.device.selection`, which checks the kernels and falls back on the array code.
"""
