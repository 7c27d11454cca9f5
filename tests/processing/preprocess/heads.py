"""Real heads, cut down to a few volumes, and what motion does to them."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage

from rtfmri.core.image import Grid, Series, SpatialImage, Volume, as_image, flat_indices
from rtfmri.core.model import DecoderParams, Model, Network
from rtfmri.processing.preprocess.mask import brain_mask
from tests.support import of_type, save_image

RUNS = {
    "objects": "runs/objects/run-1_bold.nii.gz",
    "objects later": "runs/objects/run-2_bold.nii.gz",
    "localizer": "runs/localizer/bold.nii.gz",
    "stranger": "more/fieldmap-xa30/bold.nii.gz",
}


@cache
def real_run(data, name, count=16):
    """Return the first volumes of one of the `RUNS`, or of a file among the data."""
    image = nib.load(data / RUNS.get(name, name))
    series = Series(name, Grid(image.shape, image.affine), 2.0)
    values = np.asarray(image.dataobj[..., :count], np.float32)
    return [Volume(series, n, as_image(values[..., n])) for n in range(values.shape[3])]


def with_affine(volumes, affine):
    series = replace(volumes[0].series, grid=Grid(volumes[0].data.shape, affine))
    return [replace(volume, series=series) for volume in volumes]


def wrecked(volumes, indices, slices=np.s_[1::2], voxels=3.0, brightness=1.0):
    """Displace and darken some slices of some volumes, each volume in a direction of its own."""
    result = list(volumes)
    for index in indices:
        shift = voxels * np.array([np.cos(2 * index + 1), np.sin(2 * index + 1), 0.4])
        data = volumes[index].data.copy("F")
        moved = ndimage.shift(data, shift, order=1, mode="nearest")
        data[:, :, slices] = brightness * moved[:, :, slices]
        result[index] = replace(volumes[index], data=data)
    return result


def save_volume(path, volume, data=None):
    return save_image(path, volume.data if data is None else data, volume.series.grid.affine)


def alerts(messages, *levels):
    """Return the code and index of each alert of these levels."""
    found = of_type(messages, "alert")
    return [(each["code"], each.get("index")) for each in found if each["level"] in levels]


def usable(messages):
    return [message["index"] for message in of_type(messages, "volume") if message["usable"]]


def given_feedback(messages):
    """Return the indices of the volumes for which an ROI had a value."""
    return [
        message["index"]
        for message in of_type(messages, "roi")
        if not message["held"] and any(message["means"].values())
    ]


def model_of(volume):
    """Return a model of random weights, with this volume as its reference."""
    voxels = flat_indices(brain_mask(volume.data))[::50]
    weights = np.random.default_rng(0).normal(0, 0.02, (2, len(voxels))).astype(np.float32)
    params = DecoderParams(kind="softmax", motion="rigid", smooth_fwhm_mm=4, tr_s=2.0, lag_s=5)
    reference = SpatialImage(volume.data, volume.series.grid)
    network = Network(weights, np.zeros(2), np.zeros((2, 2)))
    return Model(("rest", "task"), params, reference, voxels, network, np.ones(1))
