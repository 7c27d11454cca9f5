"""The checks of ``rtfmri doctor``. They change nothing."""
