"""``rtfmri init``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from rtfmri.errors import UserError, cause


def init(
    path: Annotated[Path, Argument(metavar="[FILE]", help="Where to write.")] = Path("study.toml"),
) -> None:
    """Write a study file in which every setting is explained."""
    from rtfmri.study.file import template

    if path.is_dir():
        path /= "study.toml"
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(template())
    except FileExistsError as error:
        raise UserError(f"{path} exists already, and is left as it is.") from error
    except OSError as error:
        raise UserError(f"Cannot write {path}: {cause(error)}.") from error
    print(f"Wrote {path}. Edit it, then run: rtfmri serve --study {path}")
