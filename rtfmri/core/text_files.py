"""Reading text files in whatever form of Unicode an editor saved them, and writing new ones."""

import codecs
from pathlib import Path

from rtfmri.core.errors import UserError, cause

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(content: bytes) -> str:
    """Return the form of Unicode that a text's first bytes show."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:  # UTF-16 without a mark, beginning with an ASCII character.
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"


def read_text(path: Path, what: str) -> str:
    """Return the text of a UTF-8, -16 or -32 file, with plain newlines.

    `what` names the file in errors. A legacy code page cannot be told from its bytes, so it is
    refused and not guessed.
    """
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {what}: {cause(error)}.") from error
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"Line {line} of {what} is not Unicode text. Save the file as plain text in UTF-8."
        ) from error
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A byte order mark may begin the text, and DOS's end-of-file mark or padding may end it.
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def write_new(path: Path, text: str) -> None:
    """Write a file that does not exist yet."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError as error:
        raise UserError(f"{path} exists already, and is left as it is.") from error
    except OSError as error:
        raise UserError(f"Cannot write {path}: {cause(error)}.") from error
