"""The settings of a recorded run, stored so that it can be replayed with no other file."""

import json
import platform
from dataclasses import asdict, dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Send
from rtfmri.core.model import Model, model_bytes
from rtfmri.core.text_files import read_text
from rtfmri.inputs.scanner.stored import StoredRun, find_runs
from rtfmri.inputs.study.donors import Donor
from rtfmri.inputs.study.events import Event, events_in
from rtfmri.inputs.study.file import RawSettings, validate
from rtfmri.inputs.study.schema.study import StudySettings, without_paths
from rtfmri.inputs.study.study import Plan, selection_of
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.writing import image_bytes, write_atomically, write_json

VERSIONS = {"python": platform.python_version()} | {
    name: version(name) for name in ("rtfmri", "numpy", "scipy", "numba", "nibabel", "pydicom")
}
_REPLAYED_SECTIONS = (
    *("scanner", "series", "output", "preprocess", "glm", "calibration"),
    *("localizer", "feedback", "denoise", "rois", "signals", "inference"),
)
"""Not the plug-ins: opening a recording must never run code that it names."""


def write_settings(files: RunFiles, plan: Plan, device: str) -> None:
    """Paths may name a patient and files may move, so what they hold is stored in their place."""
    for ending, content in pack_given(plan).items():
        write_atomically(files[ending], content)
    study = without_paths(plan.study)
    study["rois"] = {name: roi for name, roi in study["rois"].items() if name not in plan.atlas}
    fields = {
        "format_version": layout.FORMAT_VERSION,
        "versions": VERSIONS,
        "device": device,
        "study": study,
        "given": list(_given(plan)),
        "given_rois": list(_roi_images(plan)),
        "contrast_weights": {name: rows.tolist() for name, rows in plan.contrasts.items()},
        "events": [asdict(event) for event in plan.events],
    }
    write_json(files[layout.SETTINGS], fields)


def pack_given(plan: Plan) -> dict[str, bytes]:
    """Return the files that a plan was given, by their endings. Only the first call takes long."""
    files = {layout.GIVEN[role]: each for role, each in _given(plan).items()}
    files |= {layout.roi_ending(n, "given"): each for n, each in _roi_images(plan).items()}
    return {ending: _packed(each) for ending, each in files.items()}


def _given(plan: Plan) -> dict[str, SpatialImage | Model | Donor]:
    given = {"reference": plan.reference, "mask": plan.mask, "model": plan.model}
    everything = {**given, "sham": plan.donors[0] if plan.donors else None}
    return {role: each for role, each in everything.items() if each is not None}


def _roi_images(plan: Plan) -> dict[str, SpatialImage]:
    regions = {**plan.rois, **plan.searches}
    return {name: region for name, region in regions.items() if isinstance(region, SpatialImage)}


@lru_cache(maxsize=256)
def _packed(given: SpatialImage | Model | Donor) -> bytes:
    if isinstance(given, Donor):
        return given.content()
    return model_bytes(given) if isinstance(given, Model) else image_bytes(given)


@dataclass(frozen=True)
class Recording:
    """What a replay needs to repeat a recorded run."""

    name: str
    bold: Path
    settings: RawSettings
    events: tuple[Event, ...]
    not_analysed: frozenset[int]
    """Volumes that never came, or came too late."""
    stored: RawSettings
    """The file of settings as it is."""

    @property
    def plugins(self) -> tuple[str, ...]:
        """The names of those that ran. `settings` has neither them nor their signals."""
        return tuple(self.stored["study"].get("plugins", ()))

    def has_rois(self, study: StudySettings) -> bool:
        """Tell whether a study's ROIs are those that were recorded."""
        return study.rois == validate(self.settings).rois


def open_recording(folder: Path) -> Recording | None:
    """Open a run's folder, or a folder with one run in it. Return None if it is neither."""
    files = find_recording(folder)
    return None if files is None else read_recording(files)


def find_recording(folder: Path) -> RunFiles | None:
    ending = f"_{layout.SETTINGS}"
    for depth in ("", "*/"):
        runs = [
            RunFiles(path.parent, path.name.removesuffix(ending))
            for path in sorted(folder.glob(f"{depth}*{ending}"))
        ]
        runs = [files for files in runs if files[layout.MESSAGES].exists()]
        if len(runs) > 1:
            names = ", ".join(files.name for files in runs)
            raise UserError(f"The folder holds several recorded runs. Name one of them: {names}.")
        if runs:
            return runs[0]
    return None


def stored_runs(
    source: Path, recording: Recording | None, study: StudySettings, send: Send
) -> list[StoredRun]:
    """Return the runs in `source`. A recording's series was chosen when it was made."""
    if recording is not None:
        return find_runs(recording.bold, send)
    return find_runs(source, send, selection_of(study))


def read_recording(files: RunFiles) -> Recording:
    def load(ending: str) -> RawSettings:
        try:
            return dict(json.loads(read_text(files[ending], files[ending].name)))
        except (ValueError, TypeError) as error:
            raise UserError(f"The recording's {files[ending].name} is damaged: {error}.") from error

    stored = load(layout.SETTINGS)
    if stored.get("format_version") != layout.FORMAT_VERSION:
        raise UserError(
            f"The recording has format version {stored.get('format_version')}, and this rtfmri "
            f"reads version {layout.FORMAT_VERSION}. Upgrade rtfmri."
        )
    sidecar = load(layout.SIDECAR)
    try:
        settings = {
            section: dict(stored["study"].get(section, {})) for section in _REPLAYED_SECTIONS
        }
        for role in stored["given"]:
            path = files[layout.GIVEN[role]]
            section = {"model": "classifier", "sham": "feedback"}.get(role, "preprocess")
            settings.setdefault(section, {})[role] = [path] if role == "sham" else path
        for name in stored.get("given_rois", ()):
            sought = ("contrast", "voxels") if settings["localizer"]["runs"] else ()
            roi = {key: settings["rois"][name][key] for key in sought}
            path = files[layout.roi_ending(name, "given")]
            settings["rois"][name] = roi | {"mask": path, "weighted": True}
        settings["signals"] = {n: s for n, s in settings["signals"].items() if not s["plugin"]}
        events = events_in(stored)
        not_analysed = frozenset(sidecar["MissingVolumes"] + sidecar["LateVolumes"])
    except (KeyError, TypeError, ValueError) as error:
        raise UserError(f"The recording's JSON files are damaged: {error!r}.") from error
    bold = files[layout.BOLD]
    zipped = files[f"{layout.BOLD}.gz"]
    bold = zipped if zipped.exists() else bold
    return Recording(files.name, bold, settings, events, not_analysed, stored)
