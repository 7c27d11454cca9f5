"""Other projects' protocols, for the stimulus scripts that labs already have.

Each bridge is a process that knows only the published messages. No client, however eager or
stuck, can thus take the interpreter from the pipeline, and sham feedback reaches all alike.
"""
