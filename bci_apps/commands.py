"""``rtfmri app`` and ``rtfmri ask``, which join the command line through entry points."""

from contextlib import ExitStack
from typing import Annotated

from typer import Argument, Option

from rtfmri.cli import options
from rtfmri.core.errors import UserError, suggest
from rtfmri.core.limits import LONGEST_QUESTION
from rtfmri.core.messages import DEFAULT_PORT

_FLIPS = {"horizontal": (True, False), "vertical": (False, True), "both": (True, True)}


def app(
    name: Annotated[
        str,
        Argument(metavar="NAME", help="cues, pendulum, keyboard, thermometer, or one of your own."),
    ],
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="One of the app's own options. May be repeated."),
    ] = None,
    port: options.ServerPort = DEFAULT_PORT,
    host: options.ServerHost = "127.0.0.1",
    key: options.Key = None,
    fullscreen: Annotated[bool, Option("--fullscreen", help="Fill the display.")] = False,
    display: Annotated[int, Option(metavar="N", min=0, help="Which display, from 0.")] = 0,
    flip: Annotated[
        str | None, Option(metavar="horizontal|vertical|both", help="For viewing in a mirror.")
    ] = None,
    trigger: Annotated[
        str | None, Option(metavar="KEY", help="Start each run when the scanner sends this key.")
    ] = None,
    practice: Annotated[
        bool, Option("--practice", help="Steer with the arrow keys. Needs no server.")
    ] = False,
    lag: Annotated[float, Option(metavar="S", help="The BOLD lag to simulate in practice.")] = 5.0,
    runs: Annotated[int | None, Option(metavar="N", min=1, help="Exit after N runs.")] = None,
) -> None:
    """Show an app to the person in the scanner. Escape closes it."""
    from bci_apps import window
    from bci_apps.feed import Feed
    from bci_apps.link import Link
    from bci_apps.practice import Practice
    from bci_apps.registry import make_app
    from bci_apps.runner import AppRunner
    from rtfmri.core.timing import stop_on_signals

    if flip is not None and flip not in _FLIPS:
        raise UserError(f"There is no flip {flip!r}. {suggest(flip, _FLIPS)}")
    if not 0 <= lag <= 30:
        raise UserError(f"--lag must be from 0 to 30 seconds, not {lag:g}.")
    front_end = make_app(name, settings or [])
    flips = (False, False) if flip is None else _FLIPS[flip]
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        feed: Feed
        if practice:
            feed = Practice(front_end.controls, window.pressed_keys, lag, front_end.signals)
            camera = None
        else:
            link = stack.enter_context(Link(name, port, host, key))
            feed = link
            camera = link.camera
        runner = AppRunner(front_end, feed, on_trigger=trigger is not None)

        def is_done() -> bool:
            return stop.is_set() or (runs is not None and runner.runs_ended >= runs)

        view = window.View(fullscreen, display, flips, trigger)
        app_window = stack.enter_context(window.Window(f"rtfmri {name}", view))
        window.run(runner, app_window, is_done, camera)


def ask(
    question: Annotated[
        str, Argument(metavar="QUESTION", help='The text; "" clears it and the answer.')
    ],
    port: options.ServerPort = DEFAULT_PORT,
    host: options.ServerHost = "127.0.0.1",
    key: options.Key = None,
) -> None:
    """Show a question on the virtual keyboard."""
    if len(question) > LONGEST_QUESTION:
        raise UserError(f"A question may have {LONGEST_QUESTION} characters, not {len(question)}.")
    from rtfmri.outputs.net.client import RequestError, connect

    with connect(port, host, key=key) as client:
        try:
            client.send_event("operator", "question", {"text": question})
        except TimeoutError as error:
            raise UserError(f"{error} Check that it runs, and --host, --port and --key.") from error
        except RequestError as error:
            raise UserError(str(error)) from error
