"""Naming a file in a message without naming anyone.

Scanners put the patient's name and ID into the names of folders and files, and people leave files
such as ``Surname_consent.pdf`` beside them. No list of names could catch those, so a name is shown
only if all of it is known to be harmless. Any other file is described by its kind, size and time.
"""

import re
import time
import unicodedata
from pathlib import Path

_MIN_SUBSTRING_LENGTH = 3
"""A shorter detail would be found by chance inside many a name."""
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_EXTENSIONS = re.compile(
    r"(\.(nii|hdr|img|par|rec|dcm|ima|mg[hz]|mnc|head|brik|prt|pdf|docx?|xlsx?|pptx?|odt|ods|rtf"
    r"|txt|csv|log|xml|html?|ini|db|dat|bak|png|jpe?g|tiff?|bmp|gif|mp4|zip|tar|tgz|7z|exe|lnk"
    r"|puls|resp|ecg))?(\.(gz|bz2|xz|zst))?$",
    re.IGNORECASE,
)
_IMPERSONAL_WORD = re.compile(
    r"[eifsv]|mre?|mrdc|im|img|image|dump|vol|volume|run|scan|series|slice|echo|ph|bold|func|epi"
    r"|fmri|mask|roi|thumbs|desktop|dicomdir|readme|notes|report|data|file|copy|test|te?mp|junk"
    # BIDS' entities and suffixes, and the names of sequences.
    r"|sub|ses|task|acq|dir|part|rest|mag|magnitude|phase|phasediff|real|imag|fmap|fieldmap|sbref"
    r"|boldref|dwi|dti|asl|flair|mprage|locali[sz]er|survey|moco|events|physio"
    r"|dicom|nifti|export|backup|mean|reference|brain|atlas|zmap|mni"
    r"|(?-i:anat)",  # With a capital, it is a first name.
    re.IGNORECASE,
)
_IMPERSONAL_TERM = re.compile(
    r"(?<![^-_. ])(t[12](w|starw?)?|b0|[234]d|dir-(ap|pa|lr|rl))(?![^-_. ])", re.IGNORECASE
)
"""Terms whose letters alone could be initials."""
# Counters are small, or padded with zeros. Anything else may be an ID, or a date in three parts.
_ID_OR_DATE = re.compile(r"[1-9]\d{3}|(?<!\d)\d\d?\D\d\d?\D\d\d(?!\d)|(?<!\d)0[1-9]\d{4}")
# GE's export: i<number in the database>.MRDC.<image>
_GE_EXPORT = re.compile(r"i\d+\.MRDC\.\d+")
# Siemens' archive export: NAME.MR.PROTOCOL.0007.0001.<date and time>.IMA
_SIEMENS_EXPORT = re.compile(r".*\.MR\.[^.]*\.(\d{4})\.(\d{4})\..*\.(IMA|dcm)$", re.IGNORECASE)


class FileNamer:
    """Names files for messages, and holds back any name that could identify a person.

    It also learns the patients' details from the headers that are read.
    """

    def __init__(self) -> None:
        self.given: Path | None = None
        """A file that the user named, and that may be called by its name."""
        self._learnt: set[str] = set()
        """Header values as they were given."""
        self._details: set[str] = set()
        """Their normalised spellings, whole and word by word."""

    def learn(self, detail: str) -> None:
        """Take note of a patient's name, ID or birth date."""
        if detail in self._learnt:
            return
        self._learnt.add(detail)
        for spelling in (detail, detail.casefold().translate(_UMLAUTS)):
            self._details.add(_normalised(spelling))
            self._details.update(_words(spelling))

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
        """Return words for a file: its name without its folders if that is safe, else its looks."""
        if numbers := _SIEMENS_EXPORT.match(path.name):
            return f"image {int(numbers[2])} of series {int(numbers[1])}"
        if (path == self.given or _is_impersonal(path.name)) and self.is_safe(path.name):
            return repr(path.name)
        return _described(path)


def _is_impersonal(name: str) -> bool:
    """Tell whether a name has only counters, and words that scanners use or that name no one.

    >>> [_is_impersonal(name) for name in ("vol_0012.nii.gz", "Li_0012.nii", "1966-01-02.dcm")]
    [True, False, False]
    """
    if _GE_EXPORT.fullmatch(name):
        return True
    stem = _EXTENSIONS.sub("", name)
    words = re.findall(r"[^-_. 0-9]+", _IMPERSONAL_TERM.sub("_", stem))
    # Two words in a row, such as "E Im", could be a name after all.
    is_known = all(map(_IMPERSONAL_WORD.fullmatch, words)) and (len(words) < 2 or " " not in stem)
    return is_known and not _ID_OR_DATE.search(stem)


def _described(path: Path) -> str:
    """Describe a file so that the operator can find it in a listing of the folder."""
    extension = _EXTENSIONS.search(path.name)
    kind = f"a {extension[0].lower()} file" if extension and extension[0] else "a file"
    try:
        status = path.stat()
        changed = time.strftime("%H:%M:%S", time.localtime(status.st_mtime))
    except (OSError, OverflowError, ValueError):
        return f"{kind} (name withheld)"
    return f"{kind} ({status.st_size:,} bytes, changed at {changed}, name withheld)"


def _normalised(text: str) -> str:
    """Return only the letters and digits, in lower case and without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def _words(text: str) -> list[str]:
    return [_normalised(word) for word in re.split(r"[\^=\s,._-]", text)]
