"""``rtfmri init``: write a study file to start from."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from rtfmri.core.text_files import write_new


def init(
    path: Annotated[Path, Argument(metavar="[FILE]", help="Where to write.")] = Path("study.toml"),
) -> None:
    """Write a study file in which every setting is explained."""
    from rtfmri.inputs.study.file import template

    if path.is_dir():
        path /= "study.toml"
    write_new(path, template())
    print(f"Wrote {path}. Edit it, then run: rtfmri serve --study {path}")
