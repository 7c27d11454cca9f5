"""Reading any file, with the reader chosen by its content."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pydicom

from rtfmri.errors import UserError, cause
from rtfmri.scanner.contents import Contents, Unreadable, Unwanted
from rtfmri.scanner.mosaic import MosaicReader
from rtfmri.scanner.nifti import read_nifti
from rtfmri.scanner.privacy import FileNamer
from rtfmri.volume import Image, Placed

_NEVER_VOLUMES = re.compile(
    r"^\.|^(thumbs\.db|desktop\.ini)$|\.(json|tsv|toml|tmp|part|partial|filepart)$", re.IGNORECASE
)


def is_candidate(name: str) -> bool:
    """Tell whether a file could hold a volume: hidden, temporary and side files cannot."""
    return not _NEVER_VOLUMES.search(name)


def natural_order(path: Path) -> list[tuple[str, int]]:
    """A sorting key that puts ``vol_2`` before ``vol_10``."""
    return [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", str(path))]


@contextmanager
def _contained() -> Iterator[None]:
    """Turn whatever a parser raises into `Unreadable`.

    Parsers quote header values in their warnings and errors, so neither is passed on.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (Unreadable, Unwanted):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise Unreadable(cause(error)) from error
        raise Unreadable(f"it is damaged or cut short ({type(error).__name__})") from error


class FileReader:
    """Reads scanner files. Its methods raise only `Unreadable` and `Unwanted`."""

    def __init__(self) -> None:
        self.namer = FileNamer()
        self._mosaics = MosaicReader()

    def read(self, path: Path) -> Contents:
        with _contained():
            # One open and one read, so that a writer on Windows is never kept waiting.
            with path.open("rb") as stream:
                start = stream.read(132)
                dicom = start + stream.read() if start[128:] == b"DICM" else None
            if not start:
                raise Unreadable("it is empty")
            if dicom is None:
                return read_nifti(path)
            header = pydicom.dcmread(io.BytesIO(dicom))
            self.namer.learn(header)
            return self._mosaics.read(header)

    def images(self, contents: Contents) -> Iterator[Image]:
        images = contents.images()
        while True:
            with _contained():
                image = next(images, None)
            if image is None:
                return
            yield image


def read_first_volume(path: Path, role: str) -> Placed:
    """Read the first volume of a file that the user named as a reference or mask."""
    reader = FileReader()
    try:
        contents = reader.read(path)
        return Placed(next(reader.images(contents)), contents.series.grid)
    except (Unreadable, Unwanted) as error:
        raise UserError(f"Cannot read the {role} {reader.namer.name(path)}: {error}.") from error
