"""Naming a file in a message without naming the patient.

Scanners put the patient's name and ID into folder names and, in some exports, into file names.
"""

import re
import unicodedata
from pathlib import Path

from pydicom import Dataset

_DETAILS = ("PatientName", "PatientID", "PatientBirthDate", "OtherPatientIDs")
_SHORTEST = 3
# Siemens' archive export: NAME.MR.PROTOCOL.0007.0001.<date and time>.IMA
_SIEMENS_EXPORT = re.compile(r".*\.MR\.[^.]*\.(\d+)\.(\d+)\.", re.IGNORECASE)


def _plain(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


class FileNamer:
    """Learns patient details from headers, to keep out the file names that hold them."""

    def __init__(self) -> None:
        self._details: set[str] = set()

    def learn(self, header: Dataset) -> None:
        for keyword in _DETAILS:
            value = str(header.get(keyword) or "")
            words = map(_plain, [value, *re.split(r"[\^=\s,_-]", value)])
            self._details.update(word for word in words if len(word) >= _SHORTEST)

    def name(self, path: Path) -> str:
        """Return words for a file: its name without its folders, if that is safe."""
        if numbers := _SIEMENS_EXPORT.match(path.name):
            return f"image {int(numbers[2])} of series {int(numbers[1])}"
        plain = _plain(path.name)
        if any(detail in plain for detail in self._details):
            return "a file whose name holds patient details"
        return repr(path.name)
