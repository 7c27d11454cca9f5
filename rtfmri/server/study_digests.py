"""Telling in which settings a restart differs from the killed server, without storing them."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rtfmri.core.image import SpatialImage
from rtfmri.core.results import RunRole
from rtfmri.inputs.scanner.volume_file import digest
from rtfmri.inputs.study.schema.study import without_paths
from rtfmri.inputs.study.study import Study

_FREE_SECTIONS = ("network", "compute", "bridges", "dashboard")
"""These bear on no result, and may change."""
_EVENTS_SECTIONS = {
    RunRole.TASK: "glm",
    RunRole.CALIBRATION: "calibration",
    RunRole.LOCALIZER: "localizer",
}
_PLACE = " (place)"
"""Ends the key of where an events file lies, beside the key of what it holds."""


def study_digests(study: Study, salt: str) -> dict[str, str]:
    """Return a digest of each setting by its dotted name. Of a file, it is one of what that holds.

    Paths and labels may name a patient, and cannot be read back from a salted digest.
    """
    settings = without_paths(study.settings)
    for section in _FREE_SECTIONS:
        del settings[section]
    values = dict(_flattened(settings)) | dict(_files(study))
    return {name: digest(salt, value) for name, value in values.items()}


def differing_settings(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """Return the names of the settings that keep one server from continuing the other.

    An events file that has changed in its place is not among them: a running server would have
    read it again too.
    """
    names = [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]
    edited = edited_events(ours, theirs)
    return [name for name in names if name not in edited and not name.endswith(_PLACE)]


def edited_events(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """Return the settings that name the same events file for both, which holds other events."""
    places = [name for name in ours if name.endswith(_PLACE) and ours[name] == theirs.get(name)]
    names = [place.removesuffix(_PLACE) for place in places]
    return [name for name in names if ours[name] != theirs.get(name)]


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _files(study: Study) -> Iterator[tuple[str, object]]:
    """Yield each setting that names a file or folder, with what stands for that."""
    settings, given = study.settings, study.resources
    yield "scanner.watch", _resolved(settings.scanner.watch)
    yield "anatomy.t1", _resolved(settings.anatomy.t1)
    yield "preprocess.reference", _content(given.reference)
    yield "preprocess.mask", _content(given.mask)
    for name, region in {**given.rois, **given.search_masks, **given.pending_rois}.items():
        if isinstance(region, SpatialImage):
            yield f"rois.{name}.mask", _content(region)
    yield "classifier.model", given.model and zlib.crc32(given.model.network.weights.tobytes())
    yield "feedback.sham", [zlib.crc32(donor.content()) for donor in study.donors]
    for role, section in _EVENTS_SECTIONS.items():
        place = getattr(settings, section).events
        if place is not None or role is RunRole.TASK:
            yield f"{section}.events", [asdict(event) for event in study.kinds[role].events]
        if place is not None:
            yield f"{section}.events{_PLACE}", _resolved(place)


def _resolved(place: object) -> object:
    if isinstance(place, list | tuple):
        return [_resolved(each) for each in place]
    return place.resolve() if isinstance(place, Path) else place


def _content(image: SpatialImage | None) -> object:
    return image and [zlib.crc32(image.data.tobytes()), image.grid.affine.tolist()]
