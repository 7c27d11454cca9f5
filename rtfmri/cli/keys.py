"""``rtfmri keys``: make the keys for clients on other computers."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def keys(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to keep them.")] = Path("keys"),
    clients: Annotated[
        list[str] | None,
        Option("--client", metavar="NAME", help="A computer to admit. May be repeated."),
    ] = None,
) -> None:
    """Make the keys that encrypt the server's messages and admit its clients."""
    from rtfmri.outputs.net.keys import make_keys

    written = make_keys(folder, clients or ["client"])
    print(f"Wrote {', '.join(map(str, written))}." if written else "Those keys exist already.")
    print(
        f"In the study file, under [network], set keys = '{folder.resolve()}' and bind.\n"
        "Copy each client's file to its computer, and give it there with --key."
    )
