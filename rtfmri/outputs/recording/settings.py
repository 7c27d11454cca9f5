"""The settings of a recorded run, stored so that it can be replayed with no other file."""

import platform
from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache
from importlib.metadata import version
from typing import Any

from rtfmri.core.image import SpatialImage
from rtfmri.core.model import Model, model_bytes
from rtfmri.inputs.study.donors import Donor
from rtfmri.inputs.study.file import RawSettings
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.writing import image_bytes, write_atomically, write_json

VERSIONS = {"python": platform.python_version()} | {
    name: version(name) for name in ("rtfmri", "numpy", "scipy", "numba", "nibabel", "pydicom")
}
_REPLAYED_SECTIONS = (
    "scanner",
    "series",
    "output",
    "preprocess",
    "glm",
    "classifier",
    "calibration",
    "localizer",
    "feedback",
    "denoise",
    "rois",
    "signals",
    "inference",
)
"""Not the plug-ins: opening a recording must never run code that it names."""
_SECTION_OF = {
    "reference": "preprocess",
    "mask": "preprocess",
    "model": "classifier",
    "sham": "feedback",
}
"""Where a study file names each kind of file that a run can be given."""
_FIRST_RELEASE: Mapping[str, Mapping[str, Any]] = {
    "classifier": {"hold": False},
    "preprocess": {"same_head": False, "recover_start": False, "fd_centre": "origin"},
}
"""By section, the settings that keep the methods of 0.1.0, for a recording that lacks them."""


def write_settings(files: RunFiles, config: RunConfig, device: str, first_device: str) -> None:
    """Store a run's settings, with the device that computes it and the one on which it began.

    Paths may name a patient and files may move, so what they hold is stored in their place.
    """
    for ending, content in pack_given(config).items():
        write_atomically(files[ending], content)
    study = dict(config.recorded_settings)
    study["rois"] = {
        name: roi for name, roi in study["rois"].items() if name not in config.pending_rois
    }
    fields = {
        "format_version": layout.FORMAT_VERSION,
        "versions": VERSIONS,
        "device": device,
        "study": study,
        "given": list(_given(config)),
        "given_rois": list(_roi_images(config)),
        "contrast_weights": {name: rows.tolist() for name, rows in config.contrasts.items()},
        "events": [asdict(event) for event in config.events],
    }
    if first_device != device:
        fields["failed_device"] = first_device
    if config.protocol.needs_tr:  # The TR may prove wrong, and be corrected in a replay.
        fields["protocol"] = config.protocol.to_fields()
    write_json(files[layout.SETTINGS], fields)


def settings_for_replay(files: RunFiles, stored: Mapping[str, Any]) -> RawSettings:
    """Turn what `write_settings` stored into a study file that names the recording's own files.

    Raises `KeyError`, `TypeError` or `ValueError` if the settings are damaged.
    """
    settings = {section: dict(stored["study"].get(section, {})) for section in _REPLAYED_SECTIONS}
    for name, methods in _FIRST_RELEASE.items():
        settings[name] = {**methods, **settings.get(name, {})}
    for kind in stored["given"]:
        path = files[layout.GIVEN[kind]]
        section = settings.setdefault(_SECTION_OF[kind], {})
        section[kind] = [path] if kind == "sham" else path
    # The copies of masks are as the run used them, so nothing about them is left in doubt.
    if "mask" in stored["given"]:
        threshold = settings["preprocess"].get("mask_threshold") or 0.0
        settings["preprocess"] |= {"mask_threshold": threshold, "mask_space": "scan"}
    for name in stored.get("given_rois", ()):
        path = files[layout.roi_ending(name, "given")]
        roi: RawSettings = {"mask": path, "weighted": True, "space": "scan"}
        if settings["localizer"]["runs"]:  # The image is then a search mask.
            roi["contrast"] = settings["rois"][name]["contrast"]
            roi["voxels"] = settings["rois"][name]["voxels"]
        settings["rois"][name] = roi
    settings["signals"] = {
        name: signal for name, signal in settings["signals"].items() if not signal["plugin"]
    }
    return settings


def pack_given(config: RunConfig) -> dict[str, bytes]:
    """Return the files that a run is given, by their endings. Only the first call takes long."""
    packed = {layout.GIVEN[kind]: _packed(given) for kind, given in _given(config).items()}
    for name, image in _roi_images(config).items():
        packed[layout.roi_ending(name, "given")] = _packed(image)
    return packed


def _given(config: RunConfig) -> dict[str, SpatialImage | Model | Donor]:
    given: dict[str, SpatialImage | Model | Donor | None] = {
        "reference": config.reference,
        "mask": config.mask,
        "model": config.model,
        "sham": config.donor,
    }
    return {kind: each for kind, each in given.items() if each is not None}


def _roi_images(config: RunConfig) -> dict[str, SpatialImage]:
    regions = {**config.rois, **config.search_masks}
    return {name: region for name, region in regions.items() if isinstance(region, SpatialImage)}


@lru_cache(maxsize=256)
def _packed(given: SpatialImage | Model | Donor) -> bytes:
    if isinstance(given, Donor):
        return given.content()
    return model_bytes(given) if isinstance(given, Model) else image_bytes(given)
