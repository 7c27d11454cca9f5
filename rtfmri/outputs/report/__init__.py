"""The report of a run: one page of HTML, made from the recording alone."""
