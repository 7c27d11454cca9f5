"""The base class of all tables of settings, and the types of settings that are paths."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

PathSetting = Annotated[Path | None, Field(strict=False)]
PathsSetting = list[Annotated[Path, Field(strict=False)]]


class Section(BaseModel):
    """One table of a study file. It is frozen, and refuses unknown keys and wrong types."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def path_keys(cls) -> list[str]:
        """Return the settings that name files or folders."""
        kinds = (Path, Path | None, PathsSetting)
        return [key for key, field in cls.model_fields.items() if field.annotation in kinds]
