"""Running scans through the pipeline as they come: ``rtfmri serve`` and ``rtfmri replay``."""
