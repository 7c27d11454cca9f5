"""``rtfmri analyze``: from stored runs to corrected maps, a table and a report."""
