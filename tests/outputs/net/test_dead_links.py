"""Connections that die without a word, as when the server's computer loses power."""

import select
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest
import zmq

from rtfmri import Client
from rtfmri.outputs.net.service import Service
from tests.outputs.net.test_client import publish, seqs
from tests.support import free_port


class Cable:
    """Forwards a port. After `cut`, the connections so far stay open and carry nothing."""

    def __init__(self, port, to_port):
        self._listener = socket.create_server(("127.0.0.1", port))
        self._to_port = to_port
        self._other_end = {}
        self._sockets = [self._listener]
        self._open = True
        self._thread = threading.Thread(target=self._forward)
        self._thread.start()

    def cut(self):
        self._other_end = {}

    def close(self):
        self._open = False
        self._thread.join()
        for each in self._sockets:
            each.close()

    def _forward(self):
        while self._open:
            for ready in select.select([self._listener, *self._other_end], [], [], 0.01)[0]:
                with suppress(OSError, KeyError):
                    if ready is self._listener:
                        self._accept()
                    elif content := ready.recv(2**16):
                        self._other_end[ready].sendall(content)
                    else:
                        self._other_end.pop(self._other_end.pop(ready)).close()

    def _accept(self):
        near = self._listener.accept()[0]
        try:
            far = socket.create_connection(("127.0.0.1", self._to_port))
        except OSError:
            near.close()
            return
        self._sockets += [near, far]
        self._other_end |= {near: far, far: near}


@contextmanager
def remote_client(server_port, notices):
    """Yield a client, and the cables of its messages and its requests."""
    with ExitStack() as stack:
        port = free_port()
        cables = [Cable(port + n, server_port + n) for n in (0, 1)]
        for cable in cables:
            stack.callback(cable.close)
        client = Client(port, on_notice=lambda code, _: notices.append(code))
        yield stack.enter_context(client), cables


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr("rtfmri.outputs.net.client._DEAD_LINK_S", 0.5, raising=False)


def test_a_client_finds_the_server_again_after_a_power_cut():
    port, notices = free_port(), []
    with ExitStack() as stack:
        with Service("127.0.0.1", port) as first:
            client, cables = stack.enter_context(remote_client(port, notices))
            publish(first, 3)
            assert seqs(client, 3) == [1, 2, 3]
            for cable in cables:
                cable.cut()
        with Service("127.0.0.1", port) as second:
            publish(second, 2)
            assert seqs(client, 2) == [1, 2]
    assert "server_restarted" in notices


@pytest.mark.parametrize("cut", [(0, 1), (1,)], ids=["both", "requests"])
def test_a_client_misses_nothing_when_a_firewall_forgets_its_connections(cut):
    port = free_port()
    with Service("127.0.0.1", port) as service, remote_client(port, []) as (client, cables):
        publish(service, 1)
        assert seqs(client, 1) == [1]
        for number in cut:
            cables[number].cut()
        with pytest.MonkeyPatch.context() as patch:  # As when ZeroMQ drops a message.
            patch.setattr(zmq.Socket, "send_multipart", lambda *_: None)
            publish(service, 1)
        publish(service, 2)
        assert seqs(client, 4) == [2, 3, 4]
