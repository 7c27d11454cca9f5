"""Scanner input: from the files that a scanner writes to the volumes of runs, in order.

In a live scan, `watcher` finds each finished file, and `intake` takes it through these steps:

1. `reader` reads its header, in one of the `formats`, into the types of `volume_file`.
   `name_marks` adds the echo and the part from a NIfTI file's name.
2. `selection` decides whether its series is wanted. Only then are its pixels decoded.
3. `preallocation` holds it back if it seems to be half written, and `refusals` if it is unreadable.
4. `slices` stacks single slices into volumes, and `numbering` gives NIfTI files their indices,
   from their `nifti_names`, by `counting`, by `joining` a run under way, and past `stalls`.
5. `old_exams` leaves out what is merely being copied into the folder.
6. `assembly` decides where runs begin and end, and `ordering` puts each run's volumes in order.

`stored` does the same job for files that are all there already, as in a replay. `repetition_time`
settles a run's TR and checks it against the clocks, and against the pace unless it is a
`rehearsal`. `alerts` words what the operator is told, and `privacy` keeps names out of it.
"""
