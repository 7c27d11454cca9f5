"""``rtfmri align``: its options. `rtfmri.offline.align` does the work."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from rtfmri.cli import options

_SHORTCUTS = {name: options.SHORTCUTS[name] for name in ("out", "skip")} | {
    "image": ("anatomy", "t1"),
    "fit": ("anatomy", "fit"),
}


def align(
    context: Context,
    to: Annotated[
        Path, Option(metavar="EPI", help="A volume, a 4D file, scanner files or a recorded run.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Nothing in it is replaced.")],
    image: Annotated[
        Path | None,
        Argument(metavar="[IMAGE]", help="This person's T1 image. Without it, less is exact."),
    ] = None,
    roi: Annotated[
        list[str] | None,
        Option(metavar="NAME=MNI_MASK", help="A mask in MNI space. May be repeated."),
    ] = None,
    fit: Annotated[
        str | None, Option(metavar="rigid|affine", help="How the T1 image is fitted to the EPI.")
    ] = None,
    study: Annotated[
        Path | None, Option(metavar="FILE", help="Take the T1 image and MNI ROIs of this study.")
    ] = None,
    skip: Annotated[
        int | None, Option(metavar="N", help="Align to the volume after the first N.")
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Write the files even if the checks fail.")
    ] = False,
) -> None:
    """Bring a T1 image, its tissues and regions of MNI space onto the grid of an EPI."""
    from rtfmri.cli.status import StatusDisplay
    from rtfmri.inputs.study.file import merge, read_settings, validate
    from rtfmri.offline.align import align_files

    given = options.shortcut_settings(context.params, _SHORTCUTS)
    for table in given.get("rois", {}).values():
        table["space"] = "mni"
    display = StatusDisplay(None)
    settings = validate(merge(read_settings(study) if study else {}, given))
    align_files(settings, to, force, display.show_now)
    if display.errors:
        raise Exit(1)
