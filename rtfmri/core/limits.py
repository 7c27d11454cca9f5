"""How large an input may be. Real use is far below these limits.

They keep a damaged header from using up the memory. docs/troubleshooting.md states them.
"""

MAX_VOLUMES = 32767
"""In a run: the most that a NIfTI-1 recording can hold."""
MAX_SIDE = 2048
"""Voxels along any axis."""
MIN_LONGEST_SIDE = 5
"""Voxels along at least one axis of a run or reference: the least that can be realigned."""
MAX_RUN_VOXELS = 2**25
"""In a volume of a run, such as 512 x 512 x 128."""
MAX_IMAGE_VOXELS = 2**27
"""In a mask or reference, which may be as fine as an anatomy."""
MIN_VOXEL_MM = 0.02
"""Along any axis: finer than a mouse's scan, and coarser than a person's in metres."""
MAX_VOXEL_MM = 50.0
"""Along any axis: more than a spectroscopy voxel, which may be an ROI."""
MAX_FIELD_OF_VIEW_MM = 1000.0
"""Along any axis: twice a scanner's, which leaves room for a rat's scan scaled up tenfold."""
MAX_FILE_BYTES = 2**31
"""Of a DICOM file, packed or unpacked. NIfTI, Analyze and REC files are read volume by volume."""
MAX_TEXT_BYTES = 2**27
"""Of text that a program wrote: a PAR file, an AFNI header or a sham recording's messages."""
MAX_SIDECAR_BYTES = 2**24
"""Of a JSON sidecar. Converters that copy every slice's header into it write a few MiB."""
MAX_TYPED_BYTES = 2**24
"""Of any other text file, such as a plug-in or a list of words."""
MAX_STUDY_FILE_BYTES = 2**18
MAX_NESTING = 32
"""Tables, lists or brackets within one another, in a study file, a JSON file or a contrast."""
MAX_EVENTS_FILE_BYTES = 2**23
MAX_EVENTS_FILE_LINES = 100_000
MAX_WORKBOOK_UNPACKED_BYTES = 2**25
MAX_WORKBOOK_TAGS = 300_000
"""In a workbook's XML, where a cell takes about two."""
MAX_WORKBOOK_SHEETS = 256
MAX_WORKBOOK_COLUMNS = 256
"""Later ones are not read."""
MAX_EVENTS = 20_000
MAX_CONDITIONS = 128
"""The GLM's work and memory grow with them."""
LONGEST_CONDITION_NAME = 256
LARGEST_EVENT_NUMBER = 1e15
"""Of an onset, a duration or a modulation."""
MAX_CONTRAST_ROWS = 256
"""Of all of a run's contrasts together. An F contrast has several."""
LONGEST_CONTRAST = 10_000
"""In characters."""
MAX_REQUEST_BYTES = 2**16
"""Of a request from an app or the dashboard."""
MAX_HISTORY_MESSAGES = 50_000
MAX_HISTORY_BYTES = 2**26
"""Of the messages that the server keeps for clients that missed them. The oldest are dropped."""
LONGEST_QUESTION = 200
"""In characters, on the virtual keyboard."""
MAX_UNSAVED_VOLUME_BYTES = 2**28
"""Of the volumes that wait in memory while the disk fails."""
MAX_UNSAVED_MESSAGE_BYTES = 2**25
"""Of the messages that do."""
MAX_JOURNAL_BYTES = 2**27
"""Of the journal, which stays in memory so that it can be saved again."""
