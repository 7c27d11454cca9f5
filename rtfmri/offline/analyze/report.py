"""The report of an analysis."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rtfmri.core.image import Floats
from rtfmri.offline.analyze.findings import P_COLUMNS, AnalysisResults, ContrastResult
from rtfmri.offline.analyze.methods import methods
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.noise import CHECK_P
from rtfmri.offline.permutation.null_distribution import KINDS
from rtfmri.outputs.recording.settings import VERSIONS
from rtfmri.outputs.report.pictures import Slices
from rtfmri.outputs.report.plots import ticks
from rtfmri.outputs.report.templates import template

_SLICES, _BINS = 7, 40
_UNCORRECTED = "Without correction"
"""The picture that is shown only if nothing survives."""
_NEAR_MISSES, _MOST_CLUSTERS = 3, 50


@dataclass(frozen=True)
class Histogram:
    """Places are percentages of the width, and heights of the tallest bar."""

    bars: list[tuple[float, float, float]]
    """The left edge, width and height of each."""
    ticks: dict[float, float]
    critical: float | None
    critical_at: float | None
    observed: float
    observed_at: float | None
    """None if it lies far beyond the rest."""


def report_html(findings: AnalysisResults, name: str) -> str:
    study, slices = findings.job.study, Slices(findings.reference)
    return template("rtfmri.offline.analyze", "analysis.html").render(
        name=name,
        run=findings,
        settings=study.inference,
        fwhm_mm=study.preprocess.smooth_fwhm_mm,
        expressions=study.glm.contrasts,
        parametric=DETECTORS[study.inference.method].parametric,
        edges=slices.edges,
        views={name: _view(found, slices, findings) for name, found in findings.contrasts.items()},
        methods=methods(findings),
        chance=CHECK_P,
        versions=VERSIONS,
    )


def _view(found: ContrastResult, slices: Slices, findings: AnalysisResults) -> dict[str, object]:
    test, critical_z = found.test, found.thresholds["voxel"].z
    forming_z = float(-special.ndtri(findings.job.study.inference.cluster_p))
    pictures: dict[str, tuple[str, float, float]] = {}
    for title, chosen, low in (
        ("Voxels that survive", test.p["voxel"] <= found.alpha, max(critical_z or 0, 0)),
        ("Clusters that survive by mass", test.p["mass"] <= found.alpha, forming_z),
        (_UNCORRECTED, test.z > forming_z, forming_z),
    ):
        wanted = not pictures if title == _UNCORRECTED else chosen.any()
        if wanted:
            shown, high = found.image(test.z * chosen), np.ceil(max(test.z.max(), low + 1))
            picture = slices.picture(shown, slices.strongest(shown, _SLICES), low, high)
            pictures[title] = picture, low, high
    largest = [max((row[key] for row in found.clusters), default=0) for key in ("voxels", "mass")]
    nulls = {
        kind: _histogram(test.null[kind], test.critical(kind, found.alpha), observed, kind)
        for kind, observed in zip(KINDS, (test.z.max(), *largest), strict=True)
    }
    surviving = [row for row in found.clusters if min(row[p] for p in P_COLUMNS) <= found.alpha]
    others = [row for row in found.clusters if row not in surviving]
    listed = [*surviving, *others[:_NEAR_MISSES]][:_MOST_CLUSTERS]
    return {"clusters": listed, "pictures": pictures, "nulls": nulls, "forming_z": forming_z}


def _histogram(null: Floats, critical: float | None, observed: float, kind: str) -> Histogram:
    low = float(np.floor(min(null.min(), observed))) if kind == "voxel" else 0.0
    top = max(float(np.quantile(null, 0.999)), critical or 0, low + 1)
    high = low + 1.08 * (max(top, observed if observed - low < 2 * (top - low) else top) - low)
    width = np.ceil(high / _BINS) if kind == "extent" else (high - low) / _BINS
    edges = np.arange(low, high + width, width) - 0.5 * (kind == "extent")
    counts, _ = np.histogram(np.minimum(null, edges[-1]), edges)

    def at(value: float) -> float:
        return round(float(100 * (value - edges[0]) / (edges[-1] - edges[0])), 2)

    bars = [
        (at(edge), round(100 / len(counts), 2), round(100 * count / counts.max(), 1))
        for edge, count in zip(edges, counts, strict=False)
        if count
    ]
    per_unit = 1 if kind == "extent" else 10
    marks = [low + tick / per_unit for tick in ticks(int(per_unit * (high - low)) + 1, 5)]
    return Histogram(
        bars,
        {mark: at(mark) for mark in marks},
        critical,
        None if critical is None else at(critical),
        observed,
        at(observed) if observed <= high else None,
    )
