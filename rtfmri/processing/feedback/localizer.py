"""Making ROIs from the maps at the end of a localizer run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from rtfmri.core.image import SpatialImage, flat_indices
from rtfmri.core.results import Alert, Publishable
from rtfmri.core.rois import strongest
from rtfmri.inputs.study.events import was_aborted
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.study import roi_contrast_name
from rtfmri.processing.analysis import MapKey

_WEAK_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class LocalizedRoi(Publishable):
    """The announcement of an ROI that a localizer has made."""

    TYPE = "localizer"
    name: str
    voxels: int
    peak_z: float
    least_z: float
    peak_mm: list[float]
    text: str


def localize(
    config: RunConfig, maps: Mapping[MapKey, SpatialImage], end_s: float
) -> tuple[dict[str, SpatialImage] | None, list[Publishable]]:
    """Make each ROI from the strongest voxels of its contrast, within its search mask.

    Parameters
    ----------
    config : RunConfig
        That of the localizer run.
    maps : mapping
        Its final z-maps.
    end_s : float
        When the run ended, from the start of its first volume.

    Returns
    -------
    rois : dict or None
        The masks by name, or None if the localizer must be run again.
    results : list of Publishable
        What is to be said of them.
    """
    if was_aborted(config.events, end_s):
        return _failure("It ended well before its last event.")
    if not maps:
        return _failure("It gave no map.")
    rois = {}
    results: list[Publishable] = []
    for name, within in config.search_masks.items():
        if name in config.pending_rois:
            return _failure(f"No alignment has shown where to look for the ROI {name!r}.")
        z_map = maps.get(MapKey(roi_contrast_name(name), window=False))
        if z_map is None:
            return _failure(f"It gave no map for the ROI {name!r}.")
        rois[name] = strongest(z_map, config.roi_settings[name].voxels or 0, within)
        if not rois[name].data.any():
            return _failure(
                f"The ROI {name!r} is empty: its map is nowhere above zero where it was sought."
            )
        results.extend(_describe(name, rois[name], z_map, config.glm.threshold_z))
    return rois, results


def _describe(
    name: str, roi: SpatialImage, z_map: SpatialImage, threshold_z: float
) -> Iterator[Publishable]:
    indices = flat_indices(roi.data > 0)
    scores = z_map.data.ravel("F")[indices]
    peak_mm = roi.grid.world(indices[[scores.argmax()]])[:, 0]
    place = ", ".join(str(round(value)) for value in peak_mm)
    text = (
        f"The ROI {name!r} is {len(indices)} voxels of z = {scores.min():.1f} to "
        f"{scores.max():.1f}, with its peak at ({place}) mm."
    )
    yield LocalizedRoi(
        name=name,
        voxels=len(indices),
        peak_z=float(scores.max()),
        least_z=float(scores.min()),
        peak_mm=peak_mm.tolist(),
        text=text,
    )
    active = int((scores > threshold_z).sum())
    if active < _WEAK_SHARE * len(indices):
        text = (
            f"Only {active} of the {len(indices)} voxels of the ROI {name!r} are above "
            f"z = {threshold_z:g}. It is used all the same, but may be mostly noise."
        )
        yield Alert("warning", "roi_weak", text)


def _failure(cause: str) -> tuple[None, list[Publishable]]:
    text = f"The localizer gave no ROIs, so the next run is a localizer too. {cause}"
    return None, [Alert("error", "localizer_repeats", text)]
