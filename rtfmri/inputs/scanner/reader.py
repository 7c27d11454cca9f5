"""Reading any scanner file, in the format that its content shows."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtfmri.core.errors import cause
from rtfmri.core.image import Array3D
from rtfmri.core.limits import MAX_FILE_BYTES, MAX_RUN_VOXELS
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.formats.base import SIGNATURE_BYTES, FileFormat, check_shape
from rtfmri.inputs.scanner.formats.dicom_format import DicomFormat
from rtfmri.inputs.scanner.formats.nifti import NiftiFormat
from rtfmri.inputs.scanner.formats.parrec import ParRecFormat
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    ImageGroup,
    SeriesSkipped,
    Slice,
    VolumeFile,
)

FORMATS: list[type[FileFormat]] = [DicomFormat, ParRecFormat, NiftiFormat]
"""Every file format. The first that recognises a file reads it."""

_NEVER_VOLUMES = re.compile(r"^\.|\.(json|tsv|toml|mat|bval|bvec|tmp|part|partial|filepart)$", re.I)
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "dicomdir")


class FileReader:
    """Reads scanner files of any format, in three steps: `scan`, `open` and `images`.

    Only the first is needed to choose a series, so unwanted pixels are never decoded. Whatever a
    file holds, the methods raise only `ImageFileError` and `SeriesSkipped`.

    Parameters
    ----------
    max_voxels
        The largest volume to accept.

    Attributes
    ----------
    namer
        Names files in messages. It knows the patient's details from the headers read so far.
    """

    def __init__(self, max_voxels: int = MAX_RUN_VOXELS) -> None:
        self.namer = FileNamer()
        self.max_voxels = max_voxels
        self._formats = [file_format(self.namer) for file_format in FORMATS]

    @property
    def revisions(self) -> int:
        """A count that rises when a file shows that earlier ones of its series were misread.

        Files that are all there should then be read again, so that their order leaves no trace.
        """
        return sum(file_format.revisions for file_format in self._formats)

    def scan(self, path: Path) -> list[ImageGroup]:
        """Read a file's header, and return what it holds. Of a pair of files, give the header."""
        with _parser_errors():
            file_format, content = self._recognise(path)
            if path.name.lower() in _SYSTEM_FILES:
                raise SeriesSkipped("it is an index that holds no scan", path.name.lower())
            if file_format is not None and (groups := file_format.scan(path, content)):
                return groups
            if pairs.is_data(path):
                raise ImageFileError("the header file that belongs to it is missing")
            if not content.strip(b"\0"):
                raise ImageFileError(
                    "it begins with nothing but zeros" if content else "it is empty"
                )
            names = [name for each in self._formats for name in each.names]
            raise ImageFileError(f"it is not {', '.join(names[:-1])} or {names[-1]}")

    def open(self, group: ImageGroup) -> VolumeFile | Slice:
        """Return a group's geometry and timing, with the means to read its voxels."""
        with _parser_errors():
            contents = group.open()
            if isinstance(contents, VolumeFile):
                shape = contents.series.grid.shape
            else:
                shape = (*contents.plane.shape, contents.acquisition.slice_count or 1)
            check_shape(shape, self.max_voxels)
            return contents

    def images(self, contents: VolumeFile) -> Iterator[Array3D]:
        """Yield a file's volumes, one at a time."""
        images = contents.images()
        while True:
            # The yield stays outside, so that the caller's own warnings are not silenced.
            with _parser_errors():
                image = next(images, None)
            if image is None:
                return
            yield image

    def _recognise(self, path: Path) -> tuple[FileFormat | None, bytes]:
        """Return a file's format, and as much of the file as that format asks for."""
        # The file is closed before it is parsed, so that a writer on Windows is not kept waiting.
        with path.open("rb") as stream:
            content = stream.read(SIGNATURE_BYTES)
            for file_format in self._formats:
                if not file_format.recognises(path, content):
                    continue
                if file_format.needs_whole_file:
                    if os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES:
                        raise ImageFileError(f"it is beyond the limit of {MAX_FILE_BYTES:,} bytes")
                    content += stream.read()
                return file_format, content
        return None, content


def is_candidate(name: str) -> bool:
    """Tell whether a file could hold a volume: hidden, temporary and side files cannot."""
    return not _NEVER_VOLUMES.search(name)


def natural_order(path: Path | str) -> list[tuple[str, int]]:
    """Return a sorting key that puts ``vol_2`` before ``vol_10``."""
    return [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", str(path))]


@contextmanager
def _parser_errors() -> Iterator[None]:
    """Turn whatever a parser raises into `ImageFileError`.

    Parsers quote header values in their warnings and errors, so neither is passed on.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ImageFileError, SeriesSkipped):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise ImageFileError(cause(error)) from error
        raise ImageFileError(f"it is damaged or cut short ({type(error).__name__})") from error
