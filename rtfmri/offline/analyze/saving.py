"""Writing an analysis to its folder: the maps, the cluster tables, a summary and the report."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import SpatialImage, unmask
from rtfmri.core.messages import Message
from rtfmri.inputs.study.provenance import stamp_of
from rtfmri.inputs.study.schema.study import without_paths
from rtfmri.offline.analyze.report import report_html
from rtfmri.offline.analyze.results import CLUSTER_COLUMNS, AnalysisResults, ContrastResult
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles, contrast_ending
from rtfmri.outputs.recording.settings import VERSIONS
from rtfmri.outputs.recording.writing import write_atomically, write_image, write_json

FORMAT_VERSION = 1
_SUMMARY = "analysis.json"
_ALIGNMENT = "alignment.html"
_P_MAPS = {"voxel": "pfwe", "stepdown": "pstepdown", "extent": "pextent", "mass": "pmass"}


def without_results(paths: Sequence[Path]) -> list[Path]:
    """Leave out the folders of earlier analyses, which a pattern such as ``run-*`` matches too."""
    runs = [path for path in paths if not any(path.glob(f"*analysis-*_{_SUMMARY}"))]
    if not runs:
        raise UserError("That folder holds the results of an analysis. Give the run itself.")
    return runs


def save(results: AnalysisResults) -> RunFiles:
    """Write a run's results to a new folder, so that nothing earlier is replaced."""
    output, recording = results.job.settings.output, results.job.source.recording
    voxels = results.voxels
    label = recording.name if recording else output.label
    try:
        files, _ = layout.claim_folder(results.job.out, label, kind="analysis")
        write_image(files[layout.REFERENCE], results.reference)
        mask = SpatialImage(unmask(1, voxels.mask_indices, voxels.grid), voxels.grid)
        stamp = stamp_of(files.name, results.reference)
        write_image(files[layout.MASK], mask, np.uint8, stamp=stamp)
        for name, contrast in results.contrasts.items():
            _save_contrast(files, name, contrast, stamp)
        if results.location.page is not None:
            write_atomically(files[_ALIGNMENT], results.location.page.encode())
        write_json(files[_SUMMARY], _summary(results))
        write_atomically(files[layout.REPORT], report_html(results, files.name).encode())
    except OSError as error:
        raise UserError(f"Cannot write the results: {cause(error)}.") from error
    return files


def _save_contrast(files: RunFiles, name: str, contrast: ContrastResult, stamp: str) -> None:
    test = contrast.test
    path = files[layout.z_map_ending(name, False)]
    write_image(path, contrast.image(test.z), intent="z score", stamp=stamp)
    for kind, stat in _P_MAPS.items():
        path = files[contrast_ending(name, f"stat-{stat}_statmap.nii.gz")]
        p_map = contrast.image(_as_float32(test.p[kind]), outside=1)
        write_image(path, p_map, intent="p value", stamp=stamp)
    lines = ["\t".join(CLUSTER_COLUMNS)]
    for row in contrast.clusters:
        lines.append("\t".join(_cell(value) for value in row.values()))
    table = "\n".join(lines) + "\n"
    write_atomically(files[contrast_ending(name, "clusters.tsv")], table.encode())


def _cell(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.7g}"


def _as_float32(p: np.ndarray) -> np.ndarray:
    """Convert p-values, rounding down, so that just 0.05 is still at most 0.05 in the file."""
    single = p.astype(np.float32)
    return np.where(single > p, np.nextafter(single, np.float32(0)), single)


def _summary(results: AnalysisResults) -> Message:
    """Return the content of ``analysis.json``."""
    job, noise, study = results.job, results.noise, without_paths(results.job.settings)
    return {
        "format_version": FORMAT_VERSION,
        "versions": VERSIONS,
        "input_number": job.source.number,
        "study": {name: study[name] for name in ("scanner", "preprocess", "glm", "inference")},
        "events": [asdict(event) for event in job.config.events],
        "tr": results.tr_s,
        "volumes": len(noise.values),
        "voxels": len(results.voxels.mask_indices),
        "mask": job.config.mask is not None,
        "anatomy": job.is_guided,
        "smoothness_mm": noise.smoothness_mm.tolist(),
        "ljung_box_failed": {"before": noise.coloured_before, "after": noise.coloured_after},
        "contrasts": {
            name: {
                "weights": job.config.contrasts[name].tolist(),
                "thresholds": {kind: asdict(each) for kind, each in contrast.thresholds.items()},
                "critical_extent": contrast.test.critical("extent", contrast.alpha),
                "critical_mass": contrast.test.critical("mass", contrast.alpha),
            }
            for name, contrast in results.contrasts.items()
        },
        "alerts": [alert.to_message() for alert in results.alerts],
    }
