"""``rtfmri listen``: print a server's messages, for a person or a pipe."""

import json
import os
import sys
from typing import Annotated

from typer import Option

from rtfmri.cli import options
from rtfmri.core.messages import DEFAULT_PORT


def listen(
    port: options.ServerPort = DEFAULT_PORT,
    host: options.ServerHost = "127.0.0.1",
    key: options.Key = None,
    kinds: Annotated[
        list[str] | None,
        Option("--type", metavar="TYPE", help="Print only this type of message. May be repeated."),
    ] = None,
    runs: Annotated[int | None, Option(metavar="N", min=1, help="Exit after N runs.")] = None,
) -> None:
    """Print every message as a line of JSON."""
    from rtfmri.core.timing import stop_on_signals
    from rtfmri.outputs.net.client import connect

    def print_notice(code: str, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    client = connect(port, host, key=key, heartbeats=True, on_notice=print_notice)
    runs_ended = 0
    with client, stop_on_signals() as stop:
        while not stop.is_set() and runs_ended != runs:
            if (message := client.receive(0.1)) is None:
                continue
            if message["type"] == "run_end":
                runs_ended += 1
            if not kinds or message["type"] in kinds:
                try:
                    print(json.dumps(message), flush=True)
                except BrokenPipeError:  # The reader, such as head, has had enough.
                    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                    return
