"""A virtual subject and a virtual scanner, for rehearsals, tests and the demo.

- The subject: `subject` makes its volumes from `anatomy`, `balloon` and `artefacts`. `paradigm`
  says what it can do, and `structural` makes its T1 image.
- ``rtfmri simulate``: `sources` chooses the volumes, `formats` encodes them as a scanner's files,
  `faults` spoils them, and `export` writes them on time.
- ``rtfmri demo``: `demo` has one of the `players` play one of the `games`, in a `closed_loop`
  through a real server.
"""
