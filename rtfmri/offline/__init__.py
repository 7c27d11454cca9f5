"""Commands that work on stored runs as a whole: ``rtfmri analyze`` and ``rtfmri align``."""
