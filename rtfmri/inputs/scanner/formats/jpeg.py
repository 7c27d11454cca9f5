"""Decoding JPEG, JPEG-LS and JPEG 2000 pixels in a child process.

The decoders are C libraries that a damaged file can hang or crash, which must not stop the server.
This module is also the child's program. Whatever it imports delays the first compressed volume, so
it imports none of the readers.
"""

import faulthandler
import io
import weakref

import numpy as np

from rtfmri.core.garbage import quick_imports
from rtfmri.core.worker import Parent, Worker, WorkerGone

_BASE_TIMEOUT_S = 3.0
_SLOWEST_BYTES_PER_S = 5e5
"""A decoder counts as hung after the base timeout plus its file's time at this rate."""


class JpegDecoder:
    """Decodes the pixels of compressed DICOM files.

    Its process starts when first needed, and again after a file has ended it. The process ends
    when the decoder is garbage collected.
    """

    def __init__(self) -> None:
        self._worker: Worker | None = None

    def decode(self, content: bytes) -> np.ndarray | None:
        """Return the stored pixel values of a whole DICOM file, or None if they are damaged."""
        worker = self._running_worker()
        worker.send({}, [content])
        try:
            # No timeout here: the child ends itself if its decoder hangs.
            reply = worker.receive_packet(timeout_s=None)
        except WorkerGone:
            return None
        assert reply is not None
        if reply.fields["damaged"]:
            return None
        return np.frombuffer(reply.blobs[0], reply.fields["dtype"]).reshape(reply.fields["shape"])

    def _running_worker(self) -> Worker:
        if self._worker is None or not self._worker.is_alive:
            if self._worker is not None:
                self._close_worker()
            # pydicom's warnings quote header values, which may name the patient.
            self._worker = Worker(__name__, discard_output=True)
            self._close_worker: weakref.finalize = weakref.finalize(self, self._worker.close, 0)
        return self._worker


def main() -> None:
    """Be the child: answer each file with its pixels."""
    parent = Parent()
    with quick_imports():
        import pydicom

    for _, (content,) in parent:
        # faulthandler's watchdog needs no GIL, which a hung decoder may hold. So it also ends a
        # child whose server has been killed.
        timeout_s = _BASE_TIMEOUT_S + len(content) / _SLOWEST_BYTES_PER_S
        faulthandler.dump_traceback_later(timeout_s, exit=True)
        try:
            pixels = pydicom.dcmread(io.BytesIO(content), force=True).pixel_array
        except Exception:
            parent.send({"damaged": True})
        else:
            fields = {"damaged": False, "dtype": pixels.dtype.str, "shape": pixels.shape}
            parent.send(fields, [pixels.tobytes()])
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main()
