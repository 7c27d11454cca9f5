"""Naming a file in a message without naming the patient.

Scanners put the patient's name and ID into folder names and, in some exports, into file names.
"""

import re
import unicodedata
from pathlib import Path

from pydicom import Dataset

from rtfmri.inputs.scanner.formats import dicom

_DETAILS = ("PatientName", "PatientID", "PatientBirthDate", "OtherPatientIDs")
_SHORTEST = 3
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_SCANNERS_OWN_NAME = re.compile(r"(?:[\d\W_]|MRDC|MRe?|IMA?|dcm|Dump|par|rec|i)*+", re.IGNORECASE)
# Siemens' archive export: NAME.MR.PROTOCOL.0007.0001.<date and time>.IMA
_SIEMENS_EXPORT = re.compile(r".*\.MR\.[^.]*\.(\d+)\.(\d+)\.", re.IGNORECASE)


def _plain(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def _words(text: str) -> list[str]:
    return [_plain(word) for word in re.split(r"[\^=\s,._-]", text)]


class FileNamer:
    """Learns patient details from headers, to keep out the file names that hold them."""

    def __init__(self) -> None:
        self._details: set[str] = set()
        self._known_folders: set[Path] = set()
        self._unknown: set[Path] = set()
        self._learnt: set[str] = set()

    def learn(self, header: Dataset) -> None:
        for keyword in _DETAILS:
            self.learn_detail(dicom.text(header, keyword))

    def learn_detail(self, value: str) -> None:
        if value not in self._learnt:
            self._learnt.add(value)
            for spelling in (value, value.casefold().translate(_UMLAUTS)):
                self._details.update(filter(None, [_plain(spelling), *_words(spelling)]))

    def note_read(self, path: Path, whole: bool) -> None:
        """Note a scanner's file. Until one in its folder is `whole`, the patient is unknown."""
        if whole:
            self._known_folders.add(path.parent)
        elif path.parent not in self._known_folders and ".nii" not in path.name:
            self._unknown.add(path)

    def is_safe(self, text: str) -> bool:
        """Tell whether text is free of the details. Short names count only as whole words."""
        plain, words = _plain(text), _words(text)
        return not any(
            detail in (plain if len(detail) >= _SHORTEST or not detail.isascii() else words)
            for detail in self._details
            if len(detail) >= _SHORTEST or (len(detail) > 1 and not detail.isdigit())
        )

    def name(self, path: Path) -> str:
        """Return words for a file: its name without its folders, if that is safe."""
        if numbers := _SIEMENS_EXPORT.match(path.name):
            return f"image {int(numbers[2])} of series {int(numbers[1])}"
        if not self.is_safe(path.name):
            return "a file whose name holds patient details"
        unknown = path in self._unknown and path.parent not in self._known_folders
        if unknown and not _SCANNERS_OWN_NAME.fullmatch(path.name):
            return "a file whose name may hold patient details"
        return repr(path.name)
