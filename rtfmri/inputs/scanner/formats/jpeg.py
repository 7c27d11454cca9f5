"""Decoding JPEG pixels in a process of their own, as a damaged file can hang or crash a decoder.

This file is that process too, and so imports nothing of rtfmri's.
"""

import faulthandler
import io
import signal
import subprocess
import sys
import weakref
from contextlib import suppress
from typing import IO

import numpy as np
import pydicom

_LEAST_PATIENCE_S, _BYTES_PER_S = 3.0, 5e5
_DAMAGED = b"!"
"""The reply in place of pixels. An empty one means that the process has ended."""


def _send(stream: IO[bytes], content: bytes) -> None:
    stream.write(len(content).to_bytes(8, "little"))
    stream.write(content)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    """Return nothing if the other side has gone."""
    size = int.from_bytes(stream.read(8), "little")
    content = stream.read(size)
    return content if len(content) == size else b""


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(OSError), process:
        pass


class JpegDecoder:
    """Starts its process when first needed, and again after a file has ended it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def decode(self, content: bytes) -> np.ndarray | None:
        """Return the pixels of a DICOM file, or None if they are damaged."""
        if self._process is None or self._process.poll() is not None:
            pipe, command = subprocess.PIPE, [sys.executable, "-P", __file__]
            self._process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
            )
            self._end_process = weakref.finalize(self, _end, self._process)
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        reply = b""
        with suppress(OSError):
            _send(self._process.stdin, content)
            reply = _receive(self._process.stdout)
        if not reply:
            self._end_process()
        return None if reply in (b"", _DAMAGED) else np.load(io.BytesIO(reply))


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The server has files to finish after Ctrl-C.
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    while content := _receive(sys.stdin.buffer):
        faulthandler.dump_traceback_later(
            _LEAST_PATIENCE_S + len(content) / _BYTES_PER_S, exit=True
        )
        try:
            pixels = pydicom.dcmread(io.BytesIO(content), force=True).pixel_array
            np.save(saved := io.BytesIO(), pixels)
            reply = saved.getvalue()
        except Exception:
            reply = _DAMAGED
        faulthandler.cancel_dump_traceback_later()
        _send(replies, reply)


if __name__ == "__main__":
    _serve()
