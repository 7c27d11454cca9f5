"""The ``rtfmri`` command. Each command imports the numerical libraries only when it runs."""

import io
import sys
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from rtfmri.cli import align, analyze, init, keys, listen, replay, report, serve
from rtfmri.cli.doctor import command as doctor
from rtfmri.core.errors import UserError


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rtfmri {version('rtfmri')}")
        raise typer.Exit


def _about(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Real-time fMRI: watch a scanner's export folder, analyse each volume, publish the results."""


def build_app() -> typer.Typer:
    """Return the built-in commands, with those of the entry-point group ``rtfmri.commands``."""
    # Rich's tracebacks could show local variables, and with them patient details.
    app = typer.Typer(
        callback=_about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    of_runs = (serve.serve, replay.replay, analyze.analyze, align.align, report.report)
    for command in (*of_runs, listen.listen, init.init, doctor.doctor, keys.keys):
        app.command()(command)
    for entry in entry_points(group="rtfmri.commands"):
        try:
            app.command(entry.name)(entry.load())
        except Exception as error:
            print(f"The command {entry.name!r} cannot be loaded: {error!r}", file=sys.stderr)
    return app


def main() -> None:
    """Run a command. A user's mistake gets one message and exit status 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="rtfmri")
    except UserError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
