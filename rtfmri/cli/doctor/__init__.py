"""``rtfmri doctor``: finding out before a scan what would stop or spoil it. It changes nothing.

``command``
    The options, and how findings are printed.
``checkup``
    Runs all the checks in order. Those of the modules below each give `Finding` objects.
``computer``
    The install, the folders, the ports and the bridges.
``study``
    The study's images, model, ROIs, signals and anatomy.
``events``
    How its events were read, and whether they fit the runs.
``site``
    What the server would make of files from the site's scanner.
"""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """The result of one check, which is one entry of the output.

    A "fail" would stop or spoil a scan. A "skip" is a series that is rightly left out.
    """

    verdict: Literal["ok", "skip", "warn", "fail"]
    subject: str
    text: str
