"""Recordings: each run's folder on disk, whose format docs/recordings.md describes.

- `layout` names the files.
- `recorder` writes a run as it arrives, with the crash-safe file operations of `writing`.
  Its `image_file` and each `line_file` queue what the disk refuses.
- `storage` has the recorders catch up after a fault, and puts back `finished` runs.
- `reading` opens one, for replay, recovery, the report and the dashboard.
  `gaps` says what it lacks.
- `settings` and `transforms` write and read the run's settings and its transform files.
- `journal` keeps what a restarted server needs besides the runs themselves.
"""
