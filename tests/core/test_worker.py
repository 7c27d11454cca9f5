"""A real child process, which returns the packets that it is sent."""

import os
import sys

import pytest

from rtfmri.core.worker import Worker, WorkerGone

ECHO = """
import sys
from rtfmri.core.worker import Parent

parent = Parent()
for fields, blobs in parent:
    print("chatter", flush=True)
    if "status" in fields:
        sys.exit(fields["status"])
    parent.send(fields, blobs)
"""


@pytest.mark.parametrize("discard_output", [False, True])
def test_packets_come_back_whole_until_the_child_ends(tmp_path, monkeypatch, capfd, discard_output):
    (tmp_path / "echo_child.py").write_text(ECHO)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    worker = Worker("echo_child", discard_output=discard_output)
    blobs = [b"two\nlines", b"", bytes(200_000)]
    worker.send({"number": 1}, blobs)
    worker.send({"number": 2}, blobs)
    assert worker.receive_packet(None) == ({"number": 1}, blobs)
    assert worker.receive(30) == {"number": 2}
    assert worker.receive(0) is None
    assert worker.is_alive

    worker.send({"status": 3})
    with pytest.raises(WorkerGone, match="its process ended"):
        worker.receive_packet(None)
    assert not worker.is_alive
    assert ("chatter" in capfd.readouterr().err) != discard_output
