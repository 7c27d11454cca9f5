"""Making ROIs from the maps at the end of a localizer run."""

from collections.abc import Mapping

from rtfmri.core.image import SpatialImage, flat_indices
from rtfmri.core.messages import Message, alert
from rtfmri.core.rois import strongest
from rtfmri.inputs.study.events import was_aborted
from rtfmri.inputs.study.study import Plan, sought_map
from rtfmri.processing.analysis import MapKey

REPEATS = "localizer_repeats"
_WEAK_SHARE = 0.5


def localize(
    plan: Plan, maps: Mapping[MapKey, SpatialImage], end_s: float
) -> tuple[dict[str, SpatialImage] | None, list[Message]]:
    """Return the ROIs of a run that ended at `end_s`, and what to say. None means: run it again."""
    if was_aborted(plan.events, end_s):
        return _failure("It ended well before its last event.")
    if not maps:
        return _failure("It gave no map.")
    rois, messages = {}, []
    threshold_z = plan.study.glm.threshold_z
    for name, within in plan.searches.items():
        if name in plan.atlas:
            return _failure(f"No alignment has shown where to look for the ROI {name!r}.")
        z_map = maps.get(MapKey(sought_map(name), False))
        if z_map is None:
            return _failure(f"It gave no map for the ROI {name!r}.")
        roi = rois[name] = strongest(z_map, plan.study.rois[name].voxels or 0, within)
        mask_indices = flat_indices(roi.data > 0)
        if len(mask_indices) == 0:
            return _failure(
                f"The ROI {name!r} is empty: its map is nowhere above zero where it was sought."
            )
        scores = z_map.data.ravel("F")[mask_indices]
        peak_mm = roi.grid.world(mask_indices[[scores.argmax()]])[:, 0]
        place = ", ".join(str(round(value)) for value in peak_mm)
        text = (
            f"The ROI {name!r} is {len(mask_indices)} voxels of z = {scores.min():.1f} to "
            f"{scores.max():.1f}, with its peak at ({place}) mm."
        )
        messages.append(
            {
                "type": "localizer",
                "name": name,
                "voxels": len(mask_indices),
                "peak_z": float(scores.max()),
                "least_z": float(scores.min()),
                "peak_mm": peak_mm.tolist(),
                "text": text,
            }
        )
        if (active := int((scores > threshold_z).sum())) < _WEAK_SHARE * len(mask_indices):
            text = (
                f"Only {active} of the {len(mask_indices)} voxels of the ROI {name!r} are above "
                f"z = {threshold_z:g}. It is used all the same, but may be mostly noise."
            )
            messages.append(alert("warning", "roi_weak", text))
    return rois, messages


def _failure(cause: str) -> tuple[None, list[Message]]:
    text = f"The localizer gave no ROIs, so the next run is a localizer too. {cause}"
    return None, [alert("error", REPEATS, text)]
