"""Aligning the anatomy to a run's reference, in a process beside the server."""
