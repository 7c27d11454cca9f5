"""What the user asks for: the study file, and the events, contrasts and images that it names.

``schema``, ``file``
    The settings that there are; reading and merging them.
``protocols``, ``events``, ``condition_names``, ``contrasts``, ``images``, ``donors``
    Reading what the settings name.
``image_files``, ``image_values``, ``image_places``, ``image_warnings``
    Opening an image; what its values are and where it lies; the doubts about either.
``provenance``
    Which earlier run's reference an image lies on.
``blocks``, ``checks``
    Which block each volume is in; whether the signals and the events work together.
``study``, ``resources``, ``run_config``
    The result: a `Study`, a person's reference, ROIs and model, and the `RunConfig` of one run.
"""
