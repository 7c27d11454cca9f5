"""Who gets in."""

import http.server
import socket
import threading
from functools import partial

import pytest
from playwright.sync_api import expect

from rtfmri.core.errors import UserError
from rtfmri.outputs.dashboard.host import TOKEN_VARIABLE
from tests.outputs.dashboard.site import dashboard, end_run, fetch, get, order
from tests.support import free_port, in_process, mosaics, until, write_files

TOKEN = "0123456789abcdefXYZ"
ATTEMPTS = """async (url) => {
  const body = JSON.stringify({ action: "end", run: "run-001" });
  const post = (mode, type) =>
    fetch(`${url}/api/order`, { method: "POST", mode, body, credentials: "include", headers: { "Content-Type": type } });
  const load = (tag, path) => new Promise((onload, onerror) =>
    document.body.append(Object.assign(document.createElement(tag), { src: url + path, onload, onerror })));
  const outcomes = await Promise.allSettled([
    fetch(`${url}/api/state`, { credentials: "include" }),
    fetch(`${url}/api/volume`, { mode: "no-cors", credentials: "include" }),
    post("cors", "application/json"),
    post("no-cors", "text/plain"),
    load("script", "/static/dom.js"),
  ]);
  await load("iframe", "/");
  return outcomes.map(({ status }) => status);
}"""  # noqa: E501


@pytest.fixture
def other_site(tmp_path):
    """The port of another web site on this computer."""
    (tmp_path / "site").mkdir()
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}).start()
        yield server.server_port
        server.shutdown()


@pytest.mark.parametrize("bind", ["127.0.0.1", "0.0.0.0"])
def test_another_site_can_neither_read_nor_control(
    tmp_path, export, page, volumes, other_site, monkeypatch, bind
):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with dashboard(tmp_path, {"dashboard": {"bind": bind}}) as client:
        write_files(export, mosaics(volumes[:5]))
        page.goto(f"{client.url}/?token={TOKEN}")
        expect(page.locator("#censored")).to_contain_text("0 of 5")
        other = page.context.new_page()
        for host in ("127.0.0.1", "localhost"):  # The first even shares the dashboard's cookies.
            other.goto(f"http://{host}:{other_site}/")
            assert other.evaluate(ATTEMPTS, client.url) == 5 * ["rejected"]
            assert other.frames[1].locator("#state").count() == 0
        assert client.status()["state"] == "running"
        end_run(page)
        until(client, "run_end", reason="operator")
        page.close()


def test_beyond_loopback_everything_needs_the_token(tmp_path, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with dashboard(tmp_path, {"dashboard": {"bind": "0.0.0.0"}}) as client:
        for path in ("/", "/audience", "/report", "/api/state", "/static/dom.js", "/?token=%C3%A9"):
            assert fetch(client, path).status == 401
        assert fetch(client, "/api/order", "{}", {"Content-Type": "application/json"}).status == 401
        welcome = fetch(client, f"/audience?token={TOKEN}")
        assert (welcome.status, welcome.getheader("Location")) == (303, "/audience")
        cookie = {"Cookie": welcome.getheader("Set-Cookie").split(";")[0], "Host": "console:5572"}
        assert fetch(client, "/api/state", headers=cookie).status == 200


def test_on_loopback_odd_requests_are_refused_and_do_no_harm(tmp_path, export, capfd):
    with dashboard(tmp_path) as client:
        with pytest.raises(OSError), socket.socket() as probe:  # noqa: PT011, PT012
            probe.settimeout(2)
            probe.connect(("127.0.0.2", client.port + 2))
        assert fetch(client, "/api/state", headers={"Host": "rebound.example"}).status == 403
        assert fetch(client, "/api/state", headers={"Origin": "http://a.example"}).status == 403
        assert fetch(client, "/static/../guard.py").status == 404
        assert fetch(client, "/api/state?since=x").status == 400
        as_json = {"Content-Type": "application/json"}
        for body in ("", "[1]", "{", '{"action": NaN}', b"\xff", '{"text": "\\ud800"}'):
            assert fetch(client, "/api/order", body, as_json).status in (200, 400)
        for fields, words in (
            ({"action": "format"}, "Check the order"),
            ({"action": "role", "role": "calibration"}, "needs events"),
            ({"action": "question", "text": 201 * "?"}, "at most 200"),
            ({"action": "end", "run": "run-001"}, "over already"),
        ):
            reply = order(client, **fields)
            assert not reply["ok"]
            assert words in reply["text"]
        assert get(client, "state")["messages"] == []
    assert capfd.readouterr().err == ""


def test_what_keeps_a_dashboard_from_opening_is_said_before_the_scan(tmp_path, monkeypatch):
    def serve(study):
        (tmp_path / "study.toml").write_text(study)
        places = ("--watch", tmp_path / "export", "--out", tmp_path / "out", "--port", port)
        in_process("serve", "--study", tmp_path / "study.toml", *places)

    port = free_port()
    with socket.create_server(("127.0.0.1", port + 2)):  # noqa: SIM117
        with pytest.raises(UserError, match=f"cannot listen on port {port + 2}"):
            serve("")
    assert list((tmp_path / "out").iterdir()) == []
    (tmp_path / "T1.nii").write_text("no image")
    with pytest.raises(UserError, match="T1 image cannot be used"):
        serve("anatomy.t1 = 'T1.nii'")
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    with pytest.raises(UserError, match="16 or more"):
        serve("dashboard.bind = '0.0.0.0'")
