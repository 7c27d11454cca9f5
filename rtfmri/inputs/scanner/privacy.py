"""Naming a file in a message without naming the patient.

Scanners put the patient's name and ID into folder names and, in some exports, into file names.
"""

import re
import unicodedata
from pathlib import Path

_MIN_SUBSTRING_LENGTH = 3
"""A shorter detail would be found by chance inside many a name."""
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_SCANNERS_OWN_NAME = re.compile(r"(?:[\d\W_]|MRDC|MRe?|IMA?|dcm|Dump|par|rec|i)*+", re.IGNORECASE)
# Siemens' archive export: NAME.MR.PROTOCOL.0007.0001.<date and time>.IMA
_SIEMENS_EXPORT = re.compile(r".*\.MR\.[^.]*\.(\d+)\.(\d+)\.", re.IGNORECASE)


class FileNamer:
    """Names files for messages, and holds back any name with a patient's details in it.

    It learns those details from the headers that are read.
    """

    def __init__(self) -> None:
        self._learnt: set[str] = set()
        """Header values as they were given."""
        self._details: set[str] = set()
        """Their normalised spellings, whole and word by word."""
        self._identified_folders: set[Path] = set()
        self._unidentified_files: set[Path] = set()

    def learn(self, detail: str) -> None:
        """Take note of a patient's name, ID or birth date."""
        if detail in self._learnt:
            return
        self._learnt.add(detail)
        for spelling in (detail, detail.casefold().translate(_UMLAUTS)):
            self._details.add(_normalised(spelling))
            self._details.update(_words(spelling))

    def note_identified(self, path: Path) -> None:
        """Note that a file's header has given the details of the patient in its folder."""
        self._identified_folders.add(path.parent)

    def note_unidentified(self, path: Path) -> None:
        """Note a scanner's file whose name may hold details that no header has given yet."""
        if path.parent not in self._identified_folders and ".nii" not in path.name:
            self._unidentified_files.add(path)

    def is_safe(self, text: str) -> bool:
        """Tell whether a text is free of the details. Short ones count only as whole words."""
        whole, words = _normalised(text), _words(text)
        for detail in self._details:
            is_short = len(detail) < _MIN_SUBSTRING_LENGTH
            if len(detail) <= 1 or (is_short and detail.isdigit()):
                continue  # An initial or a small number identifies nobody.
            if is_short and detail.isascii():
                if detail in words:
                    return False
            elif detail in whole:
                return False
        return True

    def name(self, path: Path) -> str:
        """Return words for a file: its name without its folders, if that is safe."""
        if numbers := _SIEMENS_EXPORT.match(path.name):
            return f"image {int(numbers[2])} of series {int(numbers[1])}"
        if not self.is_safe(path.name):
            return "a file whose name holds patient details"
        patient_unknown = (
            path in self._unidentified_files and path.parent not in self._identified_folders
        )
        if patient_unknown and not _SCANNERS_OWN_NAME.fullmatch(path.name):
            return "a file whose name may hold patient details"
        return repr(path.name)


def _normalised(text: str) -> str:
    """Return only the letters and digits, in lower case and without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def _words(text: str) -> list[str]:
    return [_normalised(word) for word in re.split(r"[\^=\s,._-]", text)]
