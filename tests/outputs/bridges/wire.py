"""The clients' side of the protocols, written from their descriptions alone."""

import json
import socket
import struct
import time

from tests.support import PATIENCE_S


def connect(port):
    return socket.create_connection(("127.0.0.1", port), PATIENCE_S)


def read(connection, size):
    content = b""
    while len(content) < size:
        more = connection.recv(size - len(content))
        assert more
        content += more
    return content


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def ask_pyneal(port, request):
    with connect(port) as connection, connection.makefile("rb") as incoming:
        connection.sendall(request)
        reply = incoming.read()  # To the end of the stream.
    assert reply.index(b"\n") == len(reply) - 1
    return json.loads(reply)


def tbv_string(text):
    return struct.pack(">I", len(text) + 1) + text.encode() + b"\0"


def tbv_request(command, *arguments):
    body = tbv_string(command) + struct.pack(f">{len(arguments)}i", *arguments)
    return struct.pack(">q", len(body)) + body


def tbv_reply(connection):
    (size,) = struct.unpack(">q", read(connection, 8))
    return read(connection, size)


def ask_tbv(connection, kind, command, *arguments):
    """Return a list of numbers of a `struct` kind, or None for the error reply."""
    connection.sendall(request := tbv_request(command, *arguments))
    reply, echo = tbv_reply(connection), request[8:]
    if reply == tbv_string("Wrong request!") + tbv_string(command):
        return None
    assert reply.startswith(echo)
    return [number for (number,) in struct.iter_unpack(f">{kind}", reply[len(echo) :])]


def listener(kind=socket.SOCK_STREAM, port=0):
    bound = socket.socket(socket.AF_INET, kind)
    bound.bind(("127.0.0.1", port))
    bound.settimeout(PATIENCE_S)
    if kind == socket.SOCK_STREAM:
        bound.listen()
    return bound


def whole_stream(server):
    with server.accept()[0] as connection, connection.makefile("rb") as incoming:
        connection.settimeout(PATIENCE_S)
        return incoming.read()
