"""A 3D NIfTI file and its sidecar for each volume."""

import json

import nibabel as nib

from rtfmri.core.image import Series, Volume
from rtfmri.outputs.recording.writing import nifti_header, timing_fields
from simulator.formats.base import PLAIN, Files, Variant, cut


class NiftiWriter:
    """Writes each volume as a NIfTI file, after a JSON sidecar with the series' timing."""

    def __init__(self, series: Series, number: int, variant: Variant = PLAIN) -> None:
        self._grid = series.grid
        self._number = number
        kind = {
            "SeriesNumber": number,
            "SeriesDescription": variant.description,
            "ImageType": variant.image_type(),
            "EchoNumber": variant.echo,
        }
        self._sidecar = json.dumps(timing_fields(series) | kind).encode()

    def files(self, volume: Volume, slices: int | None = None) -> Files:
        stem = f"run-{self._number:03d}_vol-{volume.index:05d}"
        image = nib.Nifti1Image(volume.data, self._grid.affine, nifti_header(self._grid))
        return {f"{stem}.json": self._sidecar, f"{stem}.nii": cut(image.to_bytes(), volume, slices)}
