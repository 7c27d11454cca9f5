"""Bridges: other projects' protocols, for the stimulus scripts that labs already have.

Each bridge runs in a process of its own and knows only the published messages. So no script,
however eager or stuck, can slow the pipeline, and sham feedback reaches all of them alike.

`host` is the server's end. In each process, `child` receives the messages, `records` gathers them
into one record for each volume, and a `base.Bridge` passes the records on.

To add a bridge with the table ``[bridges.NAME]``:

1. In `rtfmri.inputs.study.schema.bridges`, write its settings as a subclass of `Section`, like
   `FilesSettings`, and give `BridgesSettings` a field ``NAME`` of that class.
2. In this package, write the module ``NAME.py``, with a subclass of `base.Bridge`, and end it with
   ``BRIDGE = YourClass``. If scripts connect to it and ask, subclass `listening.ListeningBridge`.
   `files` is a short example of a bridge that sends, and `pyneal` of one that answers.
3. Describe it in docs/bridges.md, and run ``python docs/make_settings.py``.
"""
