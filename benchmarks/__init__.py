"""Measurements that docs/performance.md quotes. Run them as modules, from the project's root."""
