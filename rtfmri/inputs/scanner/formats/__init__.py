"""One reader for each format. `rtfmri.scanner.files` chooses among them."""
