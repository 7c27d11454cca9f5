"""A dashboard to test, and ways to look at it."""

import http.client
import io
import json
from contextlib import contextmanager
from urllib.parse import urlencode

import numpy as np
from PIL import Image

from rtfmri.inputs.study.file import merge
from tests.support import PATIENCE_S, server_thread

BARE_START = {
    "type": "run_start",
    "shape": [],
    "tr": None,
    "skip": 0,
    "events": [],
    "conditions": [],
    "classes": [],
}
_JUMP_THE_CLOCK = """() => {
  const now = performance.now.bind(performance);
  performance.now = () => now() + 600;
}"""


@contextmanager
def dashboard(folder, settings=None, events=()):
    """Yield a client of a server whose runs never end by silence. It has the pages' `url`."""
    patient = {"dashboard": {"enabled": True}, "scanner": {"end_after_s": 3600}}
    with server_thread(folder, merge(patient, settings or {}), events) as client:
        client.url = f"http://127.0.0.1:{client.port + 2}"
        yield client


def fetch(client, path, body=None, headers=None, **query):
    """Return the response, with its `content`. Values of the query are sent as JSON."""
    connection = http.client.HTTPConnection("127.0.0.1", client.port + 2, timeout=PATIENCE_S)
    if query:
        path += "?" + urlencode({key: json.dumps(value) for key, value in query.items()})
    try:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        response.content = response.read()
        return response
    finally:
        connection.close()


def get(client, name, **query):
    return json.loads(fetch(client, f"/api/{name}", **query).content or "null")


def order(client, **fields):
    headers = {"Content-Type": "application/json"}
    return json.loads(fetch(client, "/api/order", json.dumps(fields), headers).content)


def end_run(page):
    """Click twice. Between the clicks the page's clock jumps, so that they are no double click."""
    page.click("#end")
    page.mouse.down()
    page.evaluate(_JUMP_THE_CLOCK)
    page.mouse.up()


def pixels(element):
    """Return what is on the screen, as rows of RGB."""
    return np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("RGB"), int)


def warm(rgb, by=100):
    """Return the rows and columns of the pixels that are orange or yellow."""
    return np.nonzero(rgb[..., 0] - rgb[..., 2] > by)
