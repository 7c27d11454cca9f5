"""Philips' real-time interface: a PAR/REC pair for each volume. It has no slice times."""

from itertools import product

import numpy as np
from nibabel import parrec
from scipy.spatial.transform import Rotation

from rtfmri.core.image import Floats, Series, Volume
from simulator.formats.base import PLAIN, Files, Variant, check_slab, cut, to_integers

_ORIENTATIONS = {"transverse": 1, "sagittal": 2, "coronal": 3}
_MAGNITUDE, _PHASE = 16, 17
_HEADER = """\
# === DATA DESCRIPTION FILE ======================================================
#
# Written by the rtfmri simulator
#
# CLINICAL TRYOUT             Research image export tool     V4.2
#
.    Patient name                       :   Virtual
.    Protocol name                      :   {description}
.    Acquisition nr                     :   {number}
.    Max. number of cardiac phases      :   1
.    Max. number of echoes              :   1
.    Max. number of slices/locations    :   {slices}
.    Max. number of dynamics            :   1
.    Max. number of mixes               :   1
.    Technique                          :
.    Scan resolution  (x, y)            :   0  0
.    Repetition time [ms]               :   {tr_s:g}
.    Angulation midslice(ap,fh,rl)[degr]:   0  0  0
.    Off Centre midslice(ap,fh,rl) [mm] :   0  0  0
.    Diffusion         <0=no 1=yes> ?   :   0
#
{rows}

# === END OF DATA DESCRIPTION FILE ===============================================
"""


class DumpWriter:
    """Writes each volume as a PAR header and a REC file of voxels.

    As in real dumps, only the slices' rows place the slab. The format fixes the directions of the
    axes, so the volume may be stored flipped.
    """

    def __init__(self, series: Series, number: int, variant: Variant = PLAIN) -> None:
        check_slab(series)
        self._series = series
        self._number = number
        self._variant = variant
        grid = series.grid
        psl = np.linalg.solve(parrec.PSL_TO_RAS, grid.affine)[:3]
        # Of all orientations and flips, take the one that leaves the smallest rotation.
        turns = {
            (name, flips): (psl[:, :3] / grid.voxel_mm * flips) @ parrec.ACQ_TO_PSL[name][:3, :3].T
            for name, flips in product(_ORIENTATIONS, product((1, -1), repeat=3))
        }
        proper = (key for key, turn in turns.items() if np.linalg.det(turn) > 0)
        name, self._flips = max(proper, key=lambda key: np.trace(turns[key]))
        rl, ap, fh = Rotation.from_matrix(turns[name, self._flips]).as_euler("ZXY", degrees=True)
        self._orientation = _ORIENTATIONS[name]
        self._angles = (ap, fh, rl)
        middle = (np.array(grid.shape[:2]) - 1) / 2
        slices = range(grid.shape[2])[:: self._flips[2]]
        self._centres = [psl @ [*middle, number, 1] for number in slices]

    def files(self, volume: Volume, slices: int | None = None) -> Files:
        stored, slope, intercept = to_integers(volume.data)
        rows = [
            self._row(volume.index, number, centre, slope, intercept)
            for number, centre in enumerate(self._centres)
        ]
        text = _HEADER.format(
            description=self._variant.description,
            number=volume.index + 1,
            slices=len(rows),
            tr_s=self._series.tr_s,
            rows="\n".join(rows),
        )
        voxels = stored[tuple(slice(None, None, flip) for flip in self._flips)].tobytes(order="F")
        stem = f"{self._number:04d}/Dump-{volume.index:04d}"
        content = text.replace("\n", "\r\n").encode()
        return {f"{stem}.par": content, f"{stem}.rec": cut(voxels, volume, slices)}

    def _row(self, index: int, number: int, centre: Floats, slope: float, intercept: float) -> str:
        """Return the header's line for one slice."""
        grid = self._series.grid
        variant = self._variant
        row = np.zeros((), parrec.image_def_dtds["V4.2"])
        for name, value in {
            "slice number": number + 1,
            "echo number": variant.echo,
            "dynamic scan number": 1,
            "cardiac phase number": 1,
            "image_type_mr": _PHASE if variant.phase else _MAGNITUDE,
            "index in REC file": number,
            "image pixel size": 16,
            "recon resolution": grid.shape[:2],
            "rescale intercept": intercept,
            "rescale slope": slope,
            "scale slope": 1,
            "image angulation": self._angles,
            "image offcentre": centre,
            "slice thickness": grid.voxel_mm[2],
            "slice orientation": self._orientation,
            "pixel spacing": grid.voxel_mm[:2],
            "dyn_scan_begin_time": index * (self._series.tr_s or 0),
        }.items():
            row[name] = value
        # The columns of text, which name diffusion settings, hold a zero in a functional scan.
        cells = (cell or 0 for field in row.item() for cell in np.ravel(field).tolist())
        return " ".join(map(str, cells))
