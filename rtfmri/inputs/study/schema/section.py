"""The base class of all tables of settings, and the types of settings that are paths."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

PathSetting = Annotated[Path | None, Field(strict=False)]
PathsSetting = list[Annotated[Path, Field(strict=False)]]


def _as_list(value: object) -> object:
    if isinstance(value, list | tuple):
        return list(value) or None
    return None if value is None else [value]


EventsSetting = Annotated[PathsSetting | None, BeforeValidator(_as_list)]
"""One file or, for FSL's, several."""


class Section(BaseModel):
    """One table of a study file. It is frozen, and refuses unknown keys and wrong types."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def path_keys(cls) -> list[str]:
        """Return the settings that name files or folders."""
        kinds = (Path, Path | None, PathsSetting, PathsSetting | None)
        return [key for key, field in cls.model_fields.items() if field.annotation in kinds]
