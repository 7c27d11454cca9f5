"""The few operations that touch every voxel, behind one interface with three back ends.

The rest of rtfmri decides what to compute, and asks a `Backend` to do it.

``interface``, ``courses``
    What a back end must do: for one volume at a time, and for whole time courses.
``array``
    Plain array code for NumPy or CuPy. Read it first: it is the reference for the others, and it
    stands in for ``cpu`` where that is broken.
``cpu``
    Numba kernels. Importing ``cpu.backend`` compiles them, and can fail.
``cuda``
    The array code on CuPy, with its longest chains fused into CUDA C.

`rtfmri.processing.device.selection` checks the back ends and chooses one.
"""
