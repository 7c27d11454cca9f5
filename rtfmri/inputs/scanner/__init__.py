"""From the files that a scanner writes to volumes in order."""
