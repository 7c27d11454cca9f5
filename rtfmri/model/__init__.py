"""A trained classifier, and its file. docs/classifier.md describes the format."""
