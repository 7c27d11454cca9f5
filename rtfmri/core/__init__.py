"""What every layer shares.

``image``, ``transforms``, ``rois``, ``model``
    Grids and volumes; head motion as a transform; regions; a trained classifier and its file.
``standard_spaces``
    Whether an image lies in a template's space.
``timeline``, ``censoring``
    A run's events and volumes so far; how many of them are censored.
``results``, ``messages``
    What the server has to tell, as typed values and as they are on the wire.
``errors``, ``limits``, ``text_files``
    A user's mistakes; the largest inputs; text as people really save it.
``timing``, ``garbage``, ``worker``, ``entry_points``
    Clocks; when Python may collect garbage; child processes; loading other packages' parts.
"""
