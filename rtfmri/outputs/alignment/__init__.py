"""Alignments as files, as a page, and as a process beside the server."""
