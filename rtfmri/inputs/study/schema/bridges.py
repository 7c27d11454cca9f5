"""The settings of the bridges to other projects' stimulus scripts."""

from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field

from rtfmri.inputs.study.schema.section import Section

_LOOPBACK = "127.0.0.1"

Port = Annotated[int, Field(ge=1, le=65535, description="The port.")]
Host = Annotated[str, Field(min_length=1, description="The stimulus computer.")]
OneSignal = Annotated[
    str | None, Field(examples=["motor"], description="The signal to send. By default the first.")
]


class ListeningSettings(Section):
    """A bridge that the stimulus script connects to."""

    port: Port
    bind: str = Field(
        default=_LOOPBACK, description="The IPv4 address to listen on. Nothing is encrypted."
    )
    keep_s: float = Field(
        default=30.0,
        ge=0,
        description="For so many seconds after a run, answer from it. Then wait for the next.",
    )


class TbvSettings(ListeningSettings):
    """Answers queries as Turbo-BrainVoyager's network plug-in does."""

    port: Port = 55555
    signal: OneSignal = None
    conditions: list[str] = Field(
        default=[],
        examples=[["rest", "regulate"]],
        description="The conditions in your protocol file's order, numbered from 0. "
        "By default the baseline, then the others as they first occur.",
    )


class PynealSettings(ListeningSettings):
    """Answers as Pyneal's results server does."""

    port: Port = 5556


class AfniSettings(Section):
    """Sends AFNI's stream to a real-time receiver."""

    host: Host = _LOOPBACK
    port: Port = 53214
    send: Literal["means", "values", "levels", "motion"] = Field(
        default="means",
        description="After the motion: the ROIs' 'means', the signals' 'values' or 'levels', "
        "or nothing ('motion').",
    )


class OpenNftSettings(Section):
    """Sends OpenNFT's UDP stream."""

    host: Host = _LOOPBACK
    port: Port = 1234
    signal: OneSignal = None
    range: Annotated[list[float], Field(min_length=2, max_length=2)] = Field(
        default=[0.0, 100.0], description="What to send for level 0 and for level 1."
    )
    dialect: Literal["opennft", "pyopennft"] = Field(
        default="opennft", description="'pyopennft' sends nothing but big-endian values."
    )
    send_condition: bool = Field(default=True, description="Send a label before each value.")
    labels: dict[str, Annotated[str, Field(min_length=1, max_length=200)]] = Field(
        default={},
        examples=[{"rest": "BAS", "regulate": "NFBREG"}],
        description="Labels by condition. By default BAS in the baseline, and else NFBREG.",
    )
    control: str = Field(
        default="#", pattern="^[!-~]$", description="The character that starts and ends a run."
    )


class LslSettings(Section):
    """Offers Lab Streaming Layer outlets. Needs the extra 'lsl'."""

    name: str = Field(default="rtfmri", min_length=1, description="The stream's name.")


class FilesSettings(Section):
    """Writes a small file for each volume."""

    folder: Path = Field(
        strict=False, examples=["feedback"], description="Each run gets a folder inside this one."
    )
    format: Literal["json", "txt"] = Field(
        default="json", description="Everything as 'json', or one signal's level alone as 'txt'."
    )
    signal: OneSignal = None


class BridgesSettings(Section):
    """The bridges of a study. One is on if it has a table, even an empty one."""

    tbv: TbvSettings | None = None
    pyneal: PynealSettings | None = None
    afni: AfniSettings | None = None
    opennft: OpenNftSettings | None = None
    lsl: LslSettings | None = None
    files: FilesSettings | None = None

    def chosen(self) -> dict[str, Section]:
        """Return the settings of the bridges that are on, by name."""
        return {name: table for name, table in self if table is not None}


BRIDGES: dict[str, type[Section]] = {
    name: get_args(field.annotation)[0] for name, field in BridgesSettings.model_fields.items()
}
"""Each bridge's class of settings, by the name of its table."""
