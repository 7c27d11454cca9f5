"""The ``rtfmri`` command line.

Each built-in command is a function in the module of its name, and other packages add theirs through
the entry-point group ``rtfmri.commands``. A command imports the numerical libraries only when it
runs, so that ``rtfmri --help`` is quick.
"""

import io
import sys
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from rtfmri.cli import align, analyze, init, keys, listen, replay, report, serve
from rtfmri.cli.doctor import command as doctor
from rtfmri.core.entry_points import ShadowedPackageError, load_entry_point
from rtfmri.core.errors import UserError

_BUILT_IN_COMMANDS = (
    serve.serve,
    replay.replay,
    analyze.analyze,
    align.align,
    report.report,
    listen.listen,
    init.init,
    doctor.doctor,
    keys.keys,
)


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
    for command in _BUILT_IN_COMMANDS:
        app.command()(command)
    obstacles = set()
    for entry in entry_points(group="rtfmri.commands"):
        try:
            app.command(entry.name)(load_entry_point(entry))
        except ShadowedPackageError as error:
            _add_unavailable(app, entry.name, error)
            obstacles.add(str(error))
        except Exception as error:
            print(f"The command {entry.name!r} cannot be loaded: {error!r}", file=sys.stderr)
    if obstacles:
        # "\b" keeps Click from wrapping a paragraph, which could break a path in two.
        app.info.epilog = "\n\n".join(f"\b\n{text}" for text in sorted(obstacles))
    return app


def _add_unavailable(app: typer.Typer, name: str, error: UserError) -> None:
    """Keep a command in the list. Whatever its arguments, it says why it cannot run."""

    @app.command(
        name,
        help="Unavailable: a file is in the way. See below.",
        add_help_option=False,
        context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    )
    def refuse() -> None:
        raise error


def main() -> None:
    """Run a command. A user's mistake gets one message and exit status 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="rtfmri")
    except UserError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: There is not enough memory. Check the input for a huge or damaged file.")
    except KeyboardInterrupt:
        sys.exit(130)
