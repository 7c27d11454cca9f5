"""The entry point of the process that serves the pages. `host` starts it."""

import os
import socket
import threading
import time

from rtfmri.core.worker import Parent
from rtfmri.outputs.dashboard.state import DashboardState

_NICENESS = 10
_LINGER_S = 0.8
"""Time for open pages to fetch the end of the last run."""
_HANDOVER_S = 2.0
"""Time for the dashboard of a server that was just killed to let go of the port."""


def _listen(bind: str, port: int) -> socket.socket:
    """Open the port, and try again for a moment if it is taken."""
    deadline = time.monotonic() + _HANDOVER_S
    while True:
        try:
            return socket.create_server((bind, port))
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def _serve(listener: socket.socket, state: DashboardState, token: str | None) -> None:
    """Start the web server on a thread of its own."""
    # The port is open and browsers can queue, so the server need not wait for these imports.
    import uvicorn

    from rtfmri.outputs.dashboard.guard import Guard
    from rtfmri.outputs.dashboard.routes import make_app

    app = Guard(make_app(state), token, listener.getsockname()[1])
    config = uvicorn.Config(
        app, log_level="error", ws="none", lifespan="off", proxy_headers=False, server_header=False
    )
    threading.Thread(target=uvicorn.Server(config).run, args=[[listener]], daemon=True).start()


def main() -> None:
    """Serve the pages until the server closes the pipe. Its first packet holds the settings."""
    parent = Parent()
    packets = iter(parent)
    first = next(packets, None)
    if first is None:
        return
    settings = first.fields
    bind, port = settings["bind"], settings["port"]
    try:
        listener = _listen(bind, port)
    except OSError as error:
        reason = (error.strerror or "").partition(" (")[0]
        advice = "Choose --port N with N to N + 2 free, or check dashboard.bind"
        parent.send({"refusal": f"it cannot listen on port {port} of {bind} ({reason}). {advice}"})
        return
    parent.send({"refusal": None})
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    state = DashboardState(settings, parent.send)
    _serve(listener, state, settings["token"])
    threading.Thread(target=state.keep_reporting_what_is_shown, daemon=True).start()
    for packet in packets:
        state.take(packet)
    if state.is_watched:
        time.sleep(_LINGER_S)
    os._exit(0)  # A stalled page's thread must not be waited for.


if __name__ == "__main__":
    main()
