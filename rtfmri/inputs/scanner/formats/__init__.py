"""One reader for each format. `rtfmri.inputs.scanner.reader` chooses among them."""
