"""What a check gives."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """A "fail" would stop or spoil a scan. A "skip" is a series that is rightly left out."""

    verdict: Literal["ok", "skip", "warn", "fail"]
    subject: str
    text: str
