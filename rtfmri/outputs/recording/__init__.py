"""A run's folder on disk. docs/recordings.md describes the format."""
