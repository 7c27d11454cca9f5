import json
import select
import socket
import stat

import pytest
import zmq

from rtfmri import Client
from rtfmri.core.errors import UserError
from rtfmri.outputs.net.keys import make_keys
from rtfmri.outputs.net.service import Service
from tests.support import free_port, in_process, mosaics, rtfmri, serving, until, write_files


@pytest.mark.slow
def test_one_command_makes_keys_that_a_server_and_its_clients_use(tmp_path, export, volumes):
    rtfmri("keys", "--client", "stimulus", cwd=tmp_path)
    (tmp_path / "study.toml").write_text("[network]\nkeys = 'keys'")
    key, port = tmp_path / "keys/stimulus.key", free_port()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    options = ("--watch", export, "--out", tmp_path / "out", "--study", tmp_path / "study.toml")
    with serving(port, *options), Client(port, key=key) as client:
        write_files(export, mosaics(volumes[:1]))
        until(client, "volume")
        in_process("ask", "Ready?", "--port", port, "--key", key)
        assert until(client, "app_event")[-1]["data"] == {"text": "Ready?"}
    secret = json.loads((tmp_path / "keys/server.key").read_text())["secret"].encode()
    assert not any(secret in path.read_bytes() for path in tmp_path.glob("out/*/*"))


@pytest.mark.parametrize("who", ["no key", "revoked", "another server's", "needless"])
def test_a_client_without_the_right_key_gets_nothing_and_is_told(tmp_path, who):
    make_keys(tmp_path / "keys", ["good", "old"])
    make_keys(tmp_path / "other", ["good"])
    (tmp_path / "keys/old.key").rename(tmp_path / "old.key")
    key = {"no key": None, "revoked": tmp_path / "old.key"}.get(who, tmp_path / "other/good.key")
    port, notices = free_port(), []
    options = {"heartbeats": True, "quiet_after_s": 1, "on_notice": lambda *n: notices.append(n[0])}
    with (
        Service(
            "127.0.0.1", port, keys=None if who == "needless" else tmp_path / "keys"
        ) as service,
        Client(port, key=key, **options) as client,
    ):
        while not client.quiet:
            assert client.receive(0.05) is None
        with pytest.raises(TimeoutError):
            client.send_event("app", "name", timeout_s=0.2)
        assert service.take_events() == []
    assert "connection_refused" in notices


def test_nothing_readable_crosses_the_wire(tmp_path):
    make_keys(tmp_path, ["client"])
    keys, port = json.loads((tmp_path / "client.key").read_text()), free_port()
    with (
        Service("127.0.0.1", port, keys=tmp_path),
        socket.create_server(("127.0.0.1", 0)) as tap,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
    ):
        subscriber.linger = 0
        subscriber.curve_publickey, subscriber.curve_secretkey, subscriber.curve_serverkey = (
            keys[name].encode() for name in ("public", "secret", "server")
        )
        subscriber.subscribe(b"")
        subscriber.connect(f"tcp://127.0.0.1:{tap.getsockname()[1]}")
        seen = b""
        with tap.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
            while not subscriber.poll(0):
                for source in select.select([near, far], [], [], 0.05)[0]:
                    seen += (chunk := source.recv(65536))
                    (far if source is near else near).sendall(chunk)
        assert subscriber.recv_multipart()[0] == b"heartbeat"
    assert b"CURVE" in seen
    assert b"heartbeat" not in seen


def test_keys_are_added_and_never_replaced(tmp_path):
    before = [path.read_bytes() for path in make_keys(tmp_path, ["a"])]
    assert make_keys(tmp_path, ["a", "b"]) == [tmp_path / "b.key"]
    assert [(tmp_path / name).read_bytes() for name in ("server.key", "a.key")] == before


def test_mistakes_are_named(tmp_path):
    with pytest.raises(UserError, match="Run 'rtfmri keys"):
        Service("127.0.0.1", free_port(), keys=tmp_path)
    with pytest.raises(UserError, match="cannot be called"):
        make_keys(tmp_path, ["../a"])
    server, client = make_keys(tmp_path, ["a"])
    with pytest.raises(ValueError, match="server's own key"):
        Client(free_port(), key=server)
    client.write_text(client.read_text()[:90])
    with pytest.raises(UserError, match="key is damaged"):
        in_process("listen", "--key", client)
