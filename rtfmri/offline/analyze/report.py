"""The report of an analysis: one page of HTML, with a paragraph for a paper's methods."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rtfmri.core.image import Floats, Mask
from rtfmri.offline.analyze.results import P_COLUMNS, AnalysisResults, ContrastResult
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.noise import CHECK_P
from rtfmri.outputs.alert_groups import group_alerts
from rtfmri.outputs.recording.settings import VERSIONS
from rtfmri.outputs.report.methods import design_sentence
from rtfmri.outputs.report.plots import ticks
from rtfmri.outputs.report.rendering import Slices, template

_SLICES, _BINS = 7, 40
_NEAR_MISSES, _MOST_CLUSTERS = 3, 50
_DETECTOR_PHRASES = {
    "glm": "a general linear model",
    "cca": "restricted canonical correlation analysis with adaptive filters (Rydell, 2007)",
    "nonlocal-cca": "non-local restricted canonical correlation analysis (Eklund, 2012)",
    "bilateral": "a general linear model after bilateral filtering (Rydell, 2007)",
    "robust": "robust correlation (after Rydell, 2007)",
}


@dataclass(frozen=True)
class Histogram:
    """A null distribution laid out for drawing, with its threshold and the observed value.

    Places are percentages of the width, and heights of the tallest bar.
    """

    bars: list[tuple[float, float, float]]
    """The left edge, width and height of each."""
    ticks: dict[float, float]
    critical: float | None
    critical_at: float | None
    observed: float
    observed_at: float | None
    """None if it lies far beyond the rest."""


def report_html(results: AnalysisResults, name: str) -> str:
    """Return the report of one run's analysis, with `name` as its title."""
    settings, slices = results.job.settings, Slices(results.reference)
    return template("rtfmri.offline.analyze", "analysis.html").render(
        name=name,
        run=results,
        settings=settings.inference,
        fwhm_mm=settings.preprocess.smooth_fwhm_mm,
        expressions=settings.glm.contrasts,
        parametric=DETECTORS[settings.inference.method].parametric,
        edges=slices.edges,
        views={
            name: _view(contrast, slices, results) for name, contrast in results.contrasts.items()
        },
        alert_groups=group_alerts(alert.to_message() for alert in results.alerts),
        methods=_methods_paragraph(results),
        chance=CHECK_P,
        versions=VERSIONS,
    )


def _view(contrast: ContrastResult, slices: Slices, results: AnalysisResults) -> dict[str, object]:
    """Return what the template shows of one contrast."""
    forming_z = float(-special.ndtri(results.job.settings.inference.cluster_p))
    return {
        "clusters": _listed_clusters(contrast),
        "pictures": _pictures(contrast, slices, forming_z),
        "nulls": _null_histograms(contrast),
        "forming_z": forming_z,
    }


def _listed_clusters(contrast: ContrastResult) -> list[dict[str, Any]]:
    """Return the clusters that survive any correction, and then a few that do not."""
    surviving, others = [], []
    for row in contrast.clusters:
        if min(row[column] for column in P_COLUMNS) <= contrast.alpha:
            surviving.append(row)
        else:
            others.append(row)
    return (surviving + others[:_NEAR_MISSES])[:_MOST_CLUSTERS]


def _pictures(
    contrast: ContrastResult, slices: Slices, forming_z: float
) -> dict[str, tuple[str, float, float]]:
    """Draw what survives, or else the uncorrected map. Each picture comes with its range of z."""
    test = contrast.test

    def draw(chosen: Mask, low: float) -> tuple[str, float, float]:
        shown = contrast.image(test.z * chosen)
        high = np.ceil(max(test.z.max(), low + 1))
        return slices.picture(shown, slices.strongest(shown, _SLICES), low, high), low, high

    pictures = {}
    by_voxel = test.p["voxel"] <= contrast.alpha
    if by_voxel.any():
        critical_z = contrast.thresholds["voxel"].z or 0
        pictures["Voxels that survive"] = draw(by_voxel, max(critical_z, 0))
    by_mass = test.p["mass"] <= contrast.alpha
    if by_mass.any():
        pictures["Clusters that survive by mass"] = draw(by_mass, forming_z)
    if not pictures:
        pictures["Without correction"] = draw(test.z > forming_z, forming_z)
    return pictures


def _null_histograms(contrast: ContrastResult) -> dict[str, Histogram]:
    test = contrast.test
    observed = {
        "voxel": test.z.max(),
        "extent": max((row["voxels"] for row in contrast.clusters), default=0),
        "mass": max((row["mass"] for row in contrast.clusters), default=0),
    }
    return {
        kind: _histogram(test.null[kind], test.critical(kind, contrast.alpha), largest, kind)
        for kind, largest in observed.items()
    }


def _histogram(null: Floats, critical: float | None, observed: float, kind: str) -> Histogram:
    low = float(np.floor(min(null.min(), observed))) if kind == "voxel" else 0.0
    top = max(float(np.quantile(null, 0.999)), critical or 0, low + 1)
    if observed - low < 2 * (top - low):  # One further out would squeeze the bars together.
        top = max(top, observed)
    high = low + 1.08 * (top - low)
    if kind == "extent":  # Whole numbers of voxels, so the bins' edges lie between them.
        width = np.ceil(high / _BINS)
        edges = np.arange(low, high + width, width) - 0.5
    else:
        width = (high - low) / _BINS
        edges = np.arange(low, high + width, width)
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


def _methods_paragraph(results: AnalysisResults) -> str:
    return " ".join([*_scoring_sentences(results), *_testing_sentences(results)])


def _scoring_sentences(results: AnalysisResults) -> Iterator[str]:
    job, used = results.job, len(results.noise.values)
    settings, detector = job.settings, DETECTORS[job.settings.inference.method]
    length = job.source.length(job.config)
    volumes = f"{used} of {length}" if used < length else str(used)
    slice_timing = ", corrected for slice timing" if results.slice_timed else ""
    yield (
        f"With rtfmri {VERSIONS['rtfmri']}, {volumes} volumes were realigned by phase-based "
        f"registration{slice_timing} and analysed."
    )
    glm = settings.glm.model_dump()
    glm["derivative"] = settings.glm.derivative or detector.allows_delay
    yield design_sentence(glm, by_slice=False, length_known=True)
    filtered = "without smoothing"
    if fwhm_mm := settings.preprocess.smooth_fwhm_mm:
        kind = "a FWHM of at most" if detector.shapes_filter else "Gaussian smoothing of FWHM"
        filtered = f"with {kind} {fwhm_mm:g} mm"
        if results.voxels.slice_axis is not None:
            filtered += " within slices"
        if job.is_guided:
            filtered += ", guided by a T1"
    yield f"Activity was scored by {_DETECTOR_PHRASES[settings.inference.method]}, {filtered}."


def _testing_sentences(results: AnalysisResults) -> Iterator[str]:
    settings, config = results.job.settings.inference, results.job.config
    searched = "an automatic brain mask" if config.mask is None else "a given mask"
    yield (
        f"Familywise error over the {len(results.voxels.mask_indices)} voxels of {searched} was "
        f"controlled at {settings.alpha:g} for each contrast, by a random permutation test "
        f"(Eklund et al., 2011; N = {settings.permutations}, seed {settings.seed})."
    )
    if any(len(config.contrasts[name]) == 1 for name in results.contrasts):
        yield "Contrasts of one row were tested one-sided."
    permuted = "permuted"
    if order := settings.ar_order:
        permuted = f"whitened by voxel-wise AR({order}) models, permuted, coloured again"
    yield f"Residuals were {permuted} and then treated like the data."
    yield f"Clusters were voxels of uncorrected p < {settings.cluster_p:g} that share a face."
