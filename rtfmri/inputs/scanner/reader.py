"""Reading any file, with the reader chosen by its content."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rtfmri.core.errors import cause
from rtfmri.core.image import Array3D
from rtfmri.core.limits import MAX_FILE_BYTES, MAX_RUN_VOXELS
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.formats.classic import CLASSIC, ClassicReader
from rtfmri.inputs.scanner.formats.dicom import DicomFile, is_dicom
from rtfmri.inputs.scanner.formats.enhanced import EnhancedReader
from rtfmri.inputs.scanner.formats.jpeg import JpegDecoder
from rtfmri.inputs.scanner.formats.mosaic import SIEMENS_MOSAIC, UIH_GRID, MosaicReader
from rtfmri.inputs.scanner.formats.nifti import scan_nifti
from rtfmri.inputs.scanner.formats.parrec import ParReader, is_par
from rtfmri.inputs.scanner.formats.series_info import Labeller
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import (
    Found,
    ImageFileError,
    SeriesSkipped,
    Slice,
    VolumeFile,
    check_shape,
)

_NEVER_VOLUMES = re.compile(r"^\.|\.(json|tsv|toml|mat|bval|bvec|tmp|part|partial|filepart)$", re.I)
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "dicomdir")
_SIGNATURE_BYTES = 1024


def is_candidate(name: str) -> bool:
    """Tell whether a file could hold a volume: hidden, temporary and side files cannot."""
    return not _NEVER_VOLUMES.search(name)


def natural_order(path: Path | str) -> list[tuple[str, int]]:
    """A sorting key that puts ``vol_2`` before ``vol_10``."""
    return [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", str(path))]


@contextmanager
def _contained() -> Iterator[None]:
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


class FileReader:
    """Reads scanner files. Its methods raise only `ImageFileError` and `SeriesSkipped`."""

    def __init__(self, most_voxels: int = MAX_RUN_VOXELS) -> None:
        self.namer = FileNamer()
        self.most_voxels = most_voxels
        self._decoder = JpegDecoder()
        self._labeller = Labeller()
        self._mosaics = MosaicReader()
        self._classic = ClassicReader()
        self._enhanced = EnhancedReader(self._labeller)
        self._par = ParReader(self.namer.learn_detail)

    def scan(self, path: Path) -> list[Found]:
        """Return what a file holds. Of a pair of files, give the header."""
        with _contained():
            # One open and one read, so that a writer on Windows is never kept waiting.
            with path.open("rb") as stream:
                content = stream.read(_SIGNATURE_BYTES)
                if dicom := is_dicom(content):
                    if os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES:
                        raise ImageFileError(f"it is beyond the limit of {MAX_FILE_BYTES:,} bytes")
                    content += stream.read()
            if path.name.lower() in _SYSTEM_FILES:
                raise SeriesSkipped("it is an index that holds no scan", path.name.lower())
            blank = not (dicom or content.strip(b"\0")) and not pairs.is_data(path)
            if dicom or blank:
                self.namer.note_read(path, whole=False)
            if blank:
                raise ImageFileError(
                    "it begins with nothing but zeros" if content else "it is empty"
                )
            if dicom:
                return self._scan_dicom(DicomFile(content, self._decoder), path)
            if is_par(content):
                return self._par.scan(path)
            if pairs.is_data(path):
                raise ImageFileError("the header file that belongs to it is missing")
            return [scan_nifti(path)]

    def open(self, found: Found) -> VolumeFile | Slice:
        with _contained():
            contents = found.open()
            if isinstance(contents, VolumeFile):
                check_shape(contents.series.grid.shape, self.most_voxels)
            else:
                check_shape((*contents.plane.shape, contents.scheme.slices or 1), self.most_voxels)
            return contents

    def images(self, contents: VolumeFile) -> Iterator[Array3D]:
        images = contents.images()
        while True:
            with _contained():
                image = next(images, None)
            if image is None:
                return
            yield image

    def _scan_dicom(self, file: DicomFile, path: Path) -> list[Found]:
        self.namer.learn(file.header)
        self.namer.note_read(path, whole="SeriesInstanceUID" in file.header)
        file.require_pixels()
        if file.groups is not None or "PerFrameFunctionalGroupsSequence" in file.header:
            return self._enhanced.scan(file)
        if "MOSAIC" in file.image_type or "VFRAME" in file.image_type:
            form = SIEMENS_MOSAIC if "MOSAIC" in file.image_type else UIH_GRID
            label = self._labeller.label(file, form)
            return [Found(label, partial(self._mosaics.read, file, label))]
        label = self._labeller.label(file, CLASSIC)
        return [Found(label, partial(self._classic.read, file, label))]
