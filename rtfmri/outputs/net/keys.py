"""The keys that encrypt the server's ports and admit its clients, by ZeroMQ's CURVE.

A folder holds a JSON file for the server, and one for each client that it admits. Each file has its
owner's public and secret key, and the server's public key.
"""

import json
import logging
import os
import re
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rtfmri.core.errors import UserError, cause
from rtfmri.core.text_files import read_text

KEY_VERSION = 1
SERVER_FILE = "server.key"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")
_FIELDS = ("public", "secret", "server")
_KEY_CHARACTERS = 40
"""32 bytes in Z85."""


class KeyFileError(UserError, ValueError):
    """A key file cannot be used."""


def make_keys(folder: Path, clients: list[str]) -> list[Path]:
    """Write whichever of the files are missing, readable by their owner alone, and return them."""
    for name in clients:
        if not _NAME.fullmatch(name) or f"{name.lower()}.key" == SERVER_FILE:
            raise UserError(
                f"A client cannot be called {name!r}. Use letters, digits, '-' and '_', "
                "and not the name 'server'."
            )
    server_path = folder / SERVER_FILE
    client_paths = [folder / f"{name}.key" for name in clients]
    written = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path in (server_path, *client_paths):
            if path.exists():
                continue
            public, secret = zmq.curve_keypair()
            server = public if path == server_path else _read(server_path)["public"]
            keys = {"public": public.decode(), "secret": secret.decode(), "server": server.decode()}
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                print(json.dumps({"key_version": KEY_VERSION, **keys}, indent=1), file=file)
            written.append(path)
    except OSError as error:
        raise UserError(f"Cannot write keys into {folder}: {cause(error)}.") from error
    return written


def client_options(path: Path) -> dict[int, bytes]:
    """Return the ZeroMQ socket options for a client's key file, or raise `KeyFileError`."""
    keys = _read(path)
    if keys["public"] == keys["server"]:
        raise KeyFileError(f"{path} is the server's own key. Give a client's file.")
    return {
        zmq.CURVE_PUBLICKEY: keys["public"],
        zmq.CURVE_SECRETKEY: keys["secret"],
        zmq.CURVE_SERVERKEY: keys["server"],
    }


class ServerKeys:
    """Encrypts a server's sockets, and admits the clients whose files are in the folder."""

    def __init__(self, folder: Path) -> None:
        if not (folder / SERVER_FILE).is_file():
            raise KeyFileError(
                f"There is no {SERVER_FILE} in {folder}. Run 'rtfmri keys {folder}'."
            )
        self._own = _read(folder / SERVER_FILE)
        files = [path for path in folder.glob("[!.]*.key") if path.name != SERVER_FILE]
        self.clients = {_read(path)["public"] for path in files}
        if not self.clients:
            raise KeyFileError(f"{folder} holds no client's key. Run 'rtfmri keys {folder}'.")
        self._authenticator: ThreadAuthenticator | None = None

    def start(self, context: zmq.Context) -> None:
        """Begin to check clients. Call this before binding: until then, any is admitted."""
        self._authenticator = ThreadAuthenticator(context, log=logging.getLogger("rtfmri.keys"))
        self._authenticator.configure_curve_callback(credentials_provider=self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        """Tell the authenticator whether to admit a client."""
        return key in self.clients

    def protect(self, socket: zmq.Socket) -> None:
        """Encrypt a socket. Call this before binding it."""
        socket.curve_secretkey = self._own["secret"]
        socket.curve_server = True

    def stop(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()


def _read(path: Path) -> dict[str, bytes]:
    try:
        fields = json.loads(read_text(path, f"the key file {path}"))
        if fields["key_version"] != KEY_VERSION:
            raise UserError(f"The key file {path} is of a later version. Upgrade rtfmri.")
        keys = {name: fields[name].encode("ascii") for name in _FIELDS}
        if any(len(key) != _KEY_CHARACTERS for key in keys.values()):
            raise ValueError
        if zmq.curve_public(keys["secret"]) != keys["public"]:
            raise ValueError
    except UserError as error:
        raise KeyFileError(str(error)) from error
    except (ValueError, KeyError, TypeError, AttributeError, zmq.ZMQError):
        raise KeyFileError(f"{path} is damaged, or is no file from 'rtfmri keys'.") from None
    return keys
