"""Reading a run's events from the files that labs have.

``reading``
    `read_protocol`: finds the files, tells their format, and checks what they hold.
``of_study``
    Doing so for each kind of run, as the study's settings say.
``protocol``
    The result, which may wait for a run's TR.
``table``, ``workbook``, ``numbers``
    BIDS tables, as text or as Excel saves them, and their decimal and thousands marks.
``brainvoyager``, ``opennft``, ``fsl``
    Other programs' protocols.
``units``, ``joined_runs``
    Telling that times are not in seconds, or that a table holds several runs.

A reader raises `ValueError` with the end of a sentence, and `read_protocol` names the file.
"""
