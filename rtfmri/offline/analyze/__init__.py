"""``rtfmri analyze``: from stored runs to corrected maps, a table and a report.

In the order of the work:

``jobs``
    Settles what is asked of each run, and refuses mistakes before any work begins.
``running``
    Realigns a run, and tests each contrast by `rtfmri.offline.permutation`.
``results``
    Holds what was found, with the clusters and thresholds that follow from it.
``saving``, ``report``
    Write the maps, the tables and the page of HTML.
"""
