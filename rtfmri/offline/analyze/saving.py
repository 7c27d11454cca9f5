"""The files of an analysis."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import SpatialImage, unmask
from rtfmri.core.messages import Message
from rtfmri.inputs.study.schema.study import without_paths
from rtfmri.offline.analyze.findings import CLUSTER_COLUMNS, AnalysisResults, ContrastResult
from rtfmri.offline.analyze.page import report_html
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles, contrast_ending
from rtfmri.outputs.recording.settings import VERSIONS
from rtfmri.outputs.recording.writing import write_atomically, write_image, write_json

FORMAT_VERSION = 1
_SUMMARY = "analysis.json"
_ALIGNMENT = "alignment.html"
_P_MAPS = {"voxel": "pfwe", "stepdown": "pstepdown", "extent": "pextent", "mass": "pmass"}


def without_results(paths: Sequence[Path]) -> list[Path]:
    """A pattern such as ``run-*`` also matches the folders of earlier analyses."""
    runs = [path for path in paths if not any(path.glob(f"*analysis-*_{_SUMMARY}"))]
    if not runs:
        raise UserError("That folder holds the results of an analysis. Give the run itself.")
    return runs


def save(findings: AnalysisResults) -> RunFiles:
    """Write to a new folder, so that nothing earlier is replaced."""
    output, recording = findings.job.study.output, findings.job.source.recording
    voxels, label = findings.voxels, recording.name if recording else output.label
    try:
        files, _ = layout.claim_folder(findings.job.out, label, kind="analysis")
        write_image(files[layout.REFERENCE], findings.reference)
        mask = SpatialImage(unmask(1, voxels.mask_indices, voxels.grid), voxels.grid)
        write_image(files[layout.MASK], mask, np.uint8)
        for name, finding in findings.contrasts.items():
            _save_contrast(files, name, finding)
        if findings.location.page is not None:
            write_atomically(files[_ALIGNMENT], findings.location.page.encode())
        write_json(files[_SUMMARY], _summary(findings))
        write_atomically(files[layout.REPORT], report_html(findings, files.name).encode())
    except OSError as error:
        raise UserError(f"Cannot write the results: {cause(error)}.") from error
    return files


def _save_contrast(files: RunFiles, name: str, finding: ContrastResult) -> None:
    test = finding.test
    write_image(files[layout.z_map_ending(name, False)], finding.image(test.z), intent="z score")
    for kind, stat in _P_MAPS.items():
        path = files[contrast_ending(name, f"stat-{stat}_statmap.nii.gz")]
        write_image(path, finding.image(_not_above(test.p[kind]), outside=1), intent="p value")
    rows = [CLUSTER_COLUMNS, *(list(map(_cell, row.values())) for row in finding.clusters)]
    table = "".join("\t".join(row) + "\n" for row in rows)
    write_atomically(files[contrast_ending(name, "clusters.tsv")], table.encode())


def _cell(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.7g}"


def _not_above(p: np.ndarray) -> np.ndarray:
    """Round down, so that a p of just 0.05 is still at most 0.05 in the file."""
    single = p.astype(np.float32)
    return np.where(single > p, np.nextafter(single, np.float32(0)), single)


def _summary(findings: AnalysisResults) -> Message:
    job, noise, study = findings.job, findings.noise, without_paths(findings.job.study)
    return {
        "format_version": FORMAT_VERSION,
        "versions": VERSIONS,
        "input_number": job.source.number,
        "study": {name: study[name] for name in ("scanner", "preprocess", "glm", "inference")},
        "events": [asdict(event) for event in job.config.events],
        "tr": findings.tr_s,
        "volumes": len(noise.values),
        "voxels": len(findings.voxels.mask_indices),
        "mask": job.config.mask is not None,
        "anatomy": job.is_guided,
        "smoothness_mm": noise.smoothness_mm.tolist(),
        "ljung_box_failed": {"before": noise.coloured_before, "after": noise.coloured_after},
        "contrasts": {
            name: {
                "weights": job.config.contrasts[name].tolist(),
                "thresholds": {kind: asdict(each) for kind, each in found.thresholds.items()},
                "critical_extent": found.test.critical("extent", found.alpha),
                "critical_mass": found.test.critical("mass", found.alpha),
            }
            for name, found in findings.contrasts.items()
        },
        "alerts": [alert.to_message() for alert in findings.alerts],
    }
