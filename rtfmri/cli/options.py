"""The options that commands share, and the settings of the study file that they stand for.

Each capitalised name is an annotation for a command's parameter, as in ``tr: options.Tr = None``.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rtfmri.core.errors import UserError

Study = Annotated[Path | None, Option(metavar="FILE", help="A study file; see 'rtfmri init'.")]
Watch = Annotated[Path | None, Option(metavar="DIR", help="The scanner's export folder.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The folder for recordings.")]
Port = Annotated[
    int | None, Option(metavar="N", help="Publish here (default 5570); N + 2 is the dashboard.")
]
ServerPort = Annotated[int, Option(metavar="N", min=1, max=65533, help="The server's port.")]
ServerHost = Annotated[str, Option(metavar="ADDRESS", help="The server's address.")]
Key = Annotated[Path | None, Option(metavar="FILE", help="This client's file from 'rtfmri keys'.")]
Events = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Events or a protocol; switches the GLM on. Repeat it for FSL's."),
]
Runs = Annotated[
    list[Path],
    Argument(metavar="RUN...", help="4D files, folders of scanner files or recorded runs."),
]
EventsOfRuns = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Events or a protocol: once for all runs, or once for each."),
]
Mask = Annotated[Path | None, Option(metavar="FILE", help="Use only these voxels.")]
Tr = Annotated[float | None, Option(metavar="S", help="The TR, in place of the headers'.")]
Skip = Annotated[int | None, Option(metavar="N", help="Do not analyse the first N volumes.")]
Volumes = Annotated[
    int | None, Option(metavar="N", help="End each run after N volumes, skipped ones included.")
]
Smooth = Annotated[float | None, Option(metavar="MM", help="Smoothing, as FWHM (default 6).")]
Contrast = Annotated[
    list[str] | None,
    Option(metavar="NAME=EXPR", help="A contrast, such as hands=left-right. May be repeated."),
]
Roi = Annotated[
    list[str] | None,
    Option(metavar="NAME=FILE", help="A mask to give feedback from. May be repeated."),
]
Reference = Annotated[Path | None, Option(metavar="FILE", help="The volume to realign to.")]
Model = Annotated[
    Path | None, Option(metavar="FILE", help="Classify with a model from 'rtfmri calibrate'.")
]
Device = Annotated[str | None, Option(metavar="auto|cpu|cuda", help="Where to compute.")]

SHORTCUTS = {
    "watch": ("scanner", "watch"),
    "poll": ("scanner", "poll"),
    "tr": ("scanner", "tr_s"),
    "skip": ("scanner", "skip"),
    "volumes": ("scanner", "volumes"),
    "out": ("output", "folder"),
    "smooth": ("preprocess", "smooth_fwhm_mm"),
    "reference": ("preprocess", "reference"),
    "events": ("glm", "events"),
    "contrast": ("glm", "contrasts"),
    "model": ("classifier", "model"),
    "port": ("network", "port"),
    "device": ("compute", "device"),
}
"""By option, the table and the key of the setting that it overrides."""


def shortcut_settings(
    options: Mapping[str, Any], shortcuts: Mapping[str, tuple[str, str]] = SHORTCUTS
) -> dict[str, Any]:
    """Turn the options that were given into tables of settings, as a study file would hold them.

    Parameters
    ----------
    options
        A command's arguments by name. None, False and an empty list mean that one was not given.
    shortcuts
        By option, the table and the key of its setting.

    Raises
    ------
    UserError
        If a value is invalid. Options are checked one by one, so that the error names the flag.

    Examples
    --------
    >>> shortcut_settings({"tr": 2.0, "skip": None})
    {'scanner': {'tr_s': 2.0}}
    """
    from rtfmri.inputs.study.file import validate

    settings: dict[str, Any] = {}
    for option, (section, key) in shortcuts.items():
        value = options.get(option)
        if value is None or value is False or value in ([], ()):
            continue
        if option == "contrast":
            value = _parse_named(value, "--contrast", "NAME=EXPR, as in hands=left-right")
        try:
            validate({section: {key: value}})
        except UserError as error:
            raise UserError(f"--{option.replace('_', '-')}: {error}") from error
        settings.setdefault(section, {})[key] = value
    masks = _parse_named(options.get("roi") or [], "--roi", "NAME=FILE, as in motor=mask.nii.gz")
    if masks:
        settings["rois"] = {name: {"mask": Path(file).expanduser()} for name, file in masks.items()}
    if options.get("model"):  # As after a restart: the model is there, so do not train it again.
        settings.setdefault("calibration", {})["runs"] = []
    return settings


def _parse_named(options: list[str], flag: str, form: str) -> dict[str, str]:
    """Split each ``NAME=VALUE`` of a repeated flag. `form` describes it in an error."""
    named = {}
    for option in options:
        # A name may begin with "=", so the first character is never the separator.
        rest, _, text = option[1:].partition("=")
        name = option[:1] + rest
        if not text:
            raise UserError(f"{flag} needs {form}, not {option!r}.")
        if name in named:
            raise UserError(f"{flag} is given twice with the name {name!r}.")
        named[name] = text
    return named
