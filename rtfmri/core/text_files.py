"""Reading text files in whatever form of Unicode an editor saved them, and writing new ones."""

import codecs
from collections.abc import ValuesView
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.limits import MAX_TYPED_BYTES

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


def read_text(path: Path, what: str, max_bytes: int = MAX_TYPED_BYTES) -> str:
    """Return the text of a file, as `decode_text` gives it. `what` names the file in errors."""
    return decode_text(read_bytes(path, what, max_bytes), what)


def read_bytes(path: Path, what: str, max_bytes: int) -> bytes:
    """Return what a file holds, or raise `UserError` if that is more than `max_bytes`."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"Cannot read {what}: {cause(error)}.") from error
    if len(content) > max_bytes:
        limit = f"{max_bytes >> 20} MiB" if max_bytes >> 20 else f"{max_bytes >> 10} KiB"
        raise UserError(f"Cannot read {what}: it is larger than the limit of {limit}.")
    return content


def decode_text(content: bytes, what: str) -> str:
    """Return the text of a UTF-8, -16 or -32 file, with plain newlines.

    A legacy code page cannot be told from its bytes, so it is refused and not guessed.
    """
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


def is_nested_deeper(value: object, limit: int) -> bool:
    """Tell whether parsed JSON or TOML has more than `limit` lists or tables within one another.

    >>> is_nested_deeper({"a": [1]}, 1), is_nested_deeper({"a": [1]}, 2)
    (True, False)
    """
    level = [value]
    for _ in range(limit):
        lists = [each.values() if isinstance(each, dict) else each for each in level]
        level = [item for each in lists if isinstance(each, list | ValuesView) for item in each]
    return any(isinstance(each, dict | list) for each in level)


def write_new(path: Path, text: str) -> None:
    """Write a file that does not exist yet."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError as error:
        raise UserError(f"{path} exists already, and is left as it is.") from error
    except OSError as error:
        raise UserError(f"Cannot write {path}: {cause(error)}.") from error
