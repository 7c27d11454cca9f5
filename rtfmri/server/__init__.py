"""Running scans through the pipeline as they come: ``rtfmri serve`` and ``rtfmri replay``.

``serve``, ``loop``
    Start the server; then take files as they come, and see to timeouts and requests in between.
``replay``
    Does the same for stored runs.
``runner``
    What both drive: it gives each run a pipeline and a recorder.
``session``, ``recovery``
    Which run comes next and what the runs have made; carrying on after a crash.
``pauses``, ``catching_up``
    Noticing that the server was held up; marking the volumes that are old by then.
``study_files``, ``events_of_run``, ``study_digests``
    Files of the study that change; a run's events against its length; what a restart compares.
``publishers``, ``controls``
    The ports for clients, bridges and the dashboard; the operator's commands.
``aligner``
    Aligns the anatomy, in a process of its own.
"""
