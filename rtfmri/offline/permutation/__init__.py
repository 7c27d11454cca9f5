"""The permutation test that ``rtfmri analyze`` runs on a finished run, and its detectors.

In the order of the work:

``collecting``
    Gathers the run's time courses from the pipeline.
``noise``, ``autoregression``
    Model the noise and whiten it, so that its volumes can be exchanged.
``setup``, ``problem``
    Make the `Problem` of each contrast.
``detectors``
    Turn time courses into a score for each voxel.
``null_distribution``
    Scores permutations of the noise, and keeps the maxima of each.
``executors``, ``dask_executor``, ``remote``
    Share the permutations between threads, a GPU or a cluster.
``corrected``, ``thresholds``
    Give corrected p-values, and the parametric thresholds to compare them with.

In shapes, n counts volumes and v the analysed voxels, which ``voxels`` describes.
"""
