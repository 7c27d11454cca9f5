"""Putting a model and its report on disk, without losing what was there."""

import tempfile
from itertools import count
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.model import Model, model_bytes, read_model
from rtfmri.outputs.recording.writing import write_atomically


def check_destination(path: Path) -> None:
    """Find out before training whether the model can be saved."""
    if path.is_dir():
        raise UserError(f"--out needs a file's name, such as model.npz, and {path} is a folder.")
    try:
        if path.exists() and path.stat().st_size:
            try:
                read_model(path)
            except UserError as error:
                text = f"{path} exists and is not a readable model. Remove it, or change --out."
                raise UserError(text) from error
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise UserError(f"Cannot write {path}: {cause(error)}.") from error


def save(path: Path, model: Model, report: str) -> str:
    """Write both files, and say where they are. Earlier ones are kept under other names."""
    text = f"Wrote the model to {path}, and its report to {_report_path(path)}."
    try:
        if earlier := [file for file in _pair(path) if file.exists()]:
            names = (path.with_stem(f"{path.stem}-old{number}") for number in count(1))
            kept = next(name for name in names if not any(map(Path.exists, _pair(name))))
            for file, target in zip(_pair(path), _pair(kept), strict=True):
                if file in earlier:
                    write_atomically(target, file.read_bytes())
            text += f" What was there is kept as {kept.stem}."
        write_atomically(path, model_bytes(model))
        write_atomically(_report_path(path), report.encode())
    except OSError as error:
        raise UserError(f"Cannot write {path} and its report: {cause(error)}.") from error
    return text


def _report_path(model: Path) -> Path:
    return model.with_name(f"{model.stem}_report.html")


def _pair(model: Path) -> tuple[Path, Path]:
    return model, _report_path(model)
