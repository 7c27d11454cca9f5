"""A paragraph for a paper's methods."""

from collections.abc import Iterator

from rtfmri.offline.analyze.findings import AnalysisResults
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.outputs.recording.settings import VERSIONS
from rtfmri.outputs.report.methods import design_sentence

_DETECTORS = {
    "glm": "a general linear model",
    "cca": "restricted canonical correlation analysis with adaptive filters (Rydell, 2007)",
    "nonlocal-cca": "non-local restricted canonical correlation analysis (Eklund, 2012)",
    "bilateral": "a general linear model after bilateral filtering (Rydell, 2007)",
    "robust": "robust correlation (after Rydell, 2007)",
}


def methods(findings: AnalysisResults) -> str:
    return " ".join([*_scoring(findings), *_testing(findings)])


def _scoring(findings: AnalysisResults) -> Iterator[str]:
    job, used = findings.job, len(findings.noise.values)
    study, detector = job.study, DETECTORS[job.study.inference.method]
    length = job.source.length(job.config)
    of = f" of {length}" * (used < length)
    yield (
        f"With rtfmri {VERSIONS['rtfmri']}, {used}{of} volumes were realigned by phase-based "
        f"registration{', corrected for slice timing' * findings.slice_timed} and analysed."
    )
    derivative = study.glm.derivative or detector.allows_delay
    yield design_sentence(study.glm.model_dump() | {"derivative": derivative}, False, True)
    filtered = "without smoothing"
    if fwhm_mm := study.preprocess.smooth_fwhm_mm:
        kind = "a FWHM of at most" if detector.shapes_filter else "Gaussian smoothing of FWHM"
        where = " within slices" * (findings.voxels.slice_axis is not None)
        filtered = f"with {kind} {fwhm_mm:g} mm{where}{', guided by a T1' * job.is_guided}"
    yield f"Activity was scored by {_DETECTORS[study.inference.method]}, {filtered}."


def _testing(findings: AnalysisResults) -> Iterator[str]:
    settings, config = findings.job.study.inference, findings.job.config
    searched = "an automatic brain mask" if config.mask is None else "a given mask"
    yield (
        f"Familywise error over the {len(findings.voxels.mask_indices)} voxels of {searched} was "
        f"controlled at {settings.alpha:g} for each contrast, by a random permutation test "
        f"(Eklund et al., 2011; N = {settings.permutations}, seed {settings.seed})."
    )
    if any(len(config.contrasts[name]) == 1 for name in findings.contrasts):
        yield "Contrasts of one row were tested one-sided."
    permuted = "permuted"
    if order := settings.ar_order:
        permuted = f"whitened by voxel-wise AR({order}) models, permuted, coloured again"
    yield f"Residuals were {permuted} and then treated like the data."
    yield f"Clusters were voxels of uncorrected p < {settings.cluster_p:g} that share a face."
