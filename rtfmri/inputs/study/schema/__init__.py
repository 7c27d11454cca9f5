"""Every setting of a study file, as one pydantic model for each table.

Users read the docstring of each table's class, which must stay on one line, and the description of
each setting: ``rtfmri init`` writes them as comments. After changing either, rewrite
docs/settings.md with ``python docs/make_settings.py``.
"""
