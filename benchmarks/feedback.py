"""How well feedback follows the virtual subject's true response, among artefacts.

python -m benchmarks.feedback [--runs N]
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from rtfmri.compute.interface import Backend
from rtfmri.core.results import FeedbackValue
from rtfmri.core.rois import Sphere, weights_on
from rtfmri.core.timeline import Event, condition_at
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.pipeline import Pipeline
from simulator.paradigm import AREAS
from simulator.subject import VirtualSubject

TR_S, VOLUMES, RADIUS_MM = 2.0, 150, 8.0
EVENTS = tuple(Event(30 + 40 * block, 20, "left_hand") for block in range(7))
SILENT_MM = [(x, y, z) for x in (-40, 40) for y, z in ((25, 20), (-70, 20), (-20, 5))]
CENTRES_MM = [AREAS["left_hand"].centre_mm, *SILENT_MM]
RAW = "ROI mean of the scanner's images"
RECIPES: dict[str, dict[str, Any]] = {
    "No denoising": {},
    "Drift, 6 motion terms": {"drift_order": 1, "motion_terms": 6},
    "The same, and spikes": {"drift_order": 1, "motion_terms": 6, "spike_sd": 4.0},
    "Drift, 24 motion terms, spikes": {"drift_order": 1, "motion_terms": 24, "spike_sd": 4.0},
    "Drift, 6 terms, spikes, censoring": {
        "drift_order": 1,
        "motion_terms": 6,
        "spike_sd": 4.0,
        "censor_fd_mm": 0.5,
    },
}


@dataclass(frozen=True)
class Score:
    correlation: float
    """Of the active ROI's feedback with its true response."""
    active_effect: float
    silent_effects: np.ndarray
    """For each silent ROI, the mean in task less that at rest, in percent."""


def score_run(
    backend: Backend, seed: int, recipes: dict[str, dict[str, Any]], **subject_options: Any
) -> dict[str, Score]:
    subject = VirtualSubject(seed, **{"tr_s": TR_S, "artefacts": True} | subject_options)
    volumes = list(subject.perform(EVENTS, VOLUMES))
    truth = np.array([each.response["left_hand"] for each in subject.truth])
    inside = [weights_on(Sphere(at, RADIUS_MM), subject.series.grid) > 0 for at in CENTRES_MM]
    means = np.array([[volume.data[roi].mean() for roi in inside] for volume in volumes], float)
    scores = {RAW: _score(100 * (means / means[:15].mean(axis=0) - 1), truth)}
    rois = {str(at): {"centre_mm": list(at), "radius_mm": RADIUS_MM} for at in CENTRES_MM}
    for name, denoise in recipes.items():
        study = load_study(validate({"rois": rois, "denoise": denoise}), EVENTS)
        pipeline = Pipeline(study.run_config(), backend, subject.series, [])
        values = []
        for volume in volumes:
            values += [each.value for each in pipeline.step(volume).parts_of(FeedbackValue)]
        scores[name] = _score(np.reshape(values, (VOLUMES, -1)), truth)
    return scores


def _score(courses: np.ndarray, truth: np.ndarray) -> Score:
    """Each block's first 6 s are left out of the effects, as the response is then changing."""
    now, before = (
        np.array([condition_at(EVENTS, (n + 0.5) * TR_S - lag_s) for n in range(VOLUMES)])
        for lag_s in (0, 6)
    )
    task, rest = ((now == name) & (before == name) for name in ("left_hand", "rest"))
    effects = courses[task].mean(axis=0) - courses[rest].mean(axis=0)
    return Score(np.corrcoef(courses[:, 0], truth)[0, 1], effects[0], effects[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    backend = open_devices(ComputeSettings(device="cpu")).cpu
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    runs = [score_run(backend, seed, RECIPES) for seed in seeds]
    for run, seed in zip(runs, seeds, strict=True):
        calm = score_run(backend, seed, {"": {}}, artefacts=False)
        run["No artefacts, no denoising"] = calm[""]
    print("| Signal | r with truth (worst run) | Active effect | Silent: mean, p | Silent: RMS |")
    for name in runs[0]:
        scores = [run[name] for run in runs]
        correlations = [score.correlation for score in scores]
        silent = np.array([score.silent_effects for score in scores])
        p = stats.ttest_1samp(silent.mean(axis=1), 0).pvalue
        print(
            f"| {name} | {np.mean(correlations):.2f} ({min(correlations):.2f}) "
            f"| {np.mean([score.active_effect for score in scores]):.2f} % "
            f"| {silent.mean():+.2f} %, {p:.2f} | {np.sqrt((silent**2).mean()):.2f} % |"
        )


if __name__ == "__main__":
    main()
