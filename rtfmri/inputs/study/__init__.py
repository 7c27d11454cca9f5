"""What the user asks for: the study file, and the events, contrasts and images that it names.

``schema``, ``file``
    The settings that there are; reading and merging them.
``protocols``, ``events``, ``condition_names``, ``contrasts``, ``images``, ``donors``
    Reading what the settings name.
``blocks``, ``checks``
    Which block each volume is in; whether the signals and the events work together.
``study``, ``resources``, ``run_config``
    The result: a `Study`, a person's reference, ROIs and model, and the `RunConfig` of one run.
"""
