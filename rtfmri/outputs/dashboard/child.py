"""The process that serves the pages."""

import os
import socket
import threading
import time

from rtfmri.core.worker import Parent
from rtfmri.outputs.dashboard.state import DashboardState

_NICENESS = 10
_LAST_LOOK_S = 0.8
"""Time for open pages to fetch the end of the last run."""
_HANDOVER_S = 2.0
"""Time for the dashboard of a server that was just killed to let go of the port."""


def _listen(bind: str, port: int) -> socket.socket:
    deadline = time.monotonic() + _HANDOVER_S
    while True:
        try:
            return socket.create_server((bind, port))
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def _serve(listener: socket.socket, board: DashboardState, token: str | None) -> None:
    """Browsers can queue meanwhile, so the server need not wait for these imports."""
    import uvicorn

    from rtfmri.outputs.dashboard.guard import Guard
    from rtfmri.outputs.dashboard.routes import make_app

    app = Guard(make_app(board), token, listener.getsockname()[1])
    config = uvicorn.Config(
        app, log_level="error", ws="none", lifespan="off", proxy_headers=False, server_header=False
    )
    threading.Thread(target=uvicorn.Server(config).run, args=[[listener]], daemon=True).start()


def main() -> None:
    parent = Parent()
    packets = iter(parent)
    if (first := next(packets, None)) is None:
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
    board = DashboardState(settings, parent.send)
    _serve(listener, board, settings["token"])
    threading.Thread(target=board.keep_asking, daemon=True).start()
    for packet in packets:
        board.take(packet)
    time.sleep(_LAST_LOOK_S if board.is_watched else 0)
    os._exit(0)  # A stalled page's thread must not be waited for.


if __name__ == "__main__":
    main()
