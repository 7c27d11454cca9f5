"""The report of a run: one page of HTML, made from the recording alone.

`page.report_html` fills the template ``report.html`` with what the other modules compute:

- `run` sorts the recording's messages for all of them.
- `maps` gives the z-maps with their clusters, the ROIs and the carpet plot.
- `plots` gives the time series of motion, feedback, classification and latency.
- `methods` writes a paragraph for a paper.
- `rendering` loads templates and draws slices, for the other commands' reports as well.
"""
