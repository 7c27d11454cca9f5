"""Encoding volumes as the files that each scanner writes. `WRITERS` has a writer by format."""

from collections.abc import Callable

from rtfmri.core.image import Series
from simulator.formats.base import Variant, Writer
from simulator.formats.enhanced import EnhancedWriter
from simulator.formats.ge import GeWriter
from simulator.formats.mosaic import MosaicWriter
from simulator.formats.nifti import NiftiWriter
from simulator.formats.parrec import DumpWriter

WRITERS: dict[str, Callable[[Series, int, Variant], Writer]] = {
    "mosaic": MosaicWriter,
    "enhanced": EnhancedWriter,
    "ge": GeWriter,
    "parrec": DumpWriter,
    "nifti": NiftiWriter,
}
