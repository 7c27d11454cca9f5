"""A paragraph for a paper's methods, from the settings that a run was really given."""

from collections.abc import Iterable, Iterator

from rtfmri.core.messages import Message
from rtfmri.core.model import KIND_NAMES
from rtfmri.inputs.study.blocks import OPENING_S
from rtfmri.outputs.report.run import ReportedRun
from rtfmri.processing.feedback.denoising import Z_SCORE_DEFAULTS
from rtfmri.processing.feedback.signals import ADAPTIVE_PERCENTILES
from rtfmri.processing.preprocess.transforms import HEAD_RADIUS_MM

_SIGNAL_PHRASES = {
    "psc": "the percent signal change of {rois} from {baseline}",
    "difference": "the difference in percent signal change between {rois}, each from {baseline}",
    "zscore": "the signal of {rois} as a z-score against a running general linear model",
    "correlation": "the Pearson correlation among {rois}",
    "partial": "the partial correlation among {rois}",
    "probability": "the classifier's probability for \u201c{label}\u201d",
    "plugin": "the output of a custom analysis",
}


def methods(run: ReportedRun, unblind: bool) -> str:
    """Return the paragraph. It tells of sham feedback only if `unblind` is set."""
    sentences = [
        *_acquisition(run),
        *_preprocessing(run),
        *_glm(run),
        *_classifier(run),
        *_feedback(run),
    ]
    if unblind and "sham" in run.settings["given"]:
        real = run.never_yoked()
        exception = f", except for {_listed(real)}" if real else ""
        sentences.append(
            f"The feedback was sham, yoked volume by volume to another run{exception}."
        )
    return " ".join(sentences)


def _acquisition(run: ReportedRun) -> Iterator[str]:
    start = run.start
    shape = _by(map(str, start["shape"]))
    sizes = _by(f"{size:.3g}" for size in start["voxel_mm"])
    tr = f", TR {start['tr']:g} s" if start["tr"] else ""
    yield (
        f"Functional images ({shape} voxels of {sizes} mm{tr}) were "
        f"processed volume by volume with rtfmri {run.settings['versions']['rtfmri']}, "
        "using only the volumes acquired so far."
    )
    if start["skip"]:
        yield f"The analyses omitted the initial {_volumes(start['skip'])}."


def _preprocessing(run: ReportedRun) -> Iterator[str]:
    given = run.settings["given"]
    settings = run.study["preprocess"]
    reference = "a reference volume" if "reference" in given else "the first analysed volume"
    if "reference" not in given and _has_alert(run, "first_volume_bad"):
        reference = "an early volume of the run"
    motion = settings["motion"]
    if (model := run.recording.given_model) is not None:
        reference = "the reference volume of the classifier"
        motion = model.params.motion
    kind = "12-parameter affine" if motion == "affine" else "6-parameter rigid-body"
    if _has_alert(run, "in_plane_only"):
        kind = f"in-plane {motion}"
    yield (
        f"Each volume was realigned to {reference} by phase-based {kind} registration "
        "(Eklund, 2012) and resliced with cubic B-splines."
    )
    uses = []
    if run.messages["activation"]:
        uses.append("maps")
    if run.messages["roi"]:
        uses.append("regional signals")
    if uses:
        yield f"For {_joined(uses)}, volumes were {_smoothed(settings['smooth_fwhm_mm'])}."
    censoring = run.censoring
    if left_out := censoring.unusable + censoring.missing:
        due = _volumes(censoring.due)
        yield f"The analyses left out {left_out} of {due} as lost, spiked or damaged."
    if censoring.moved:
        radius_mm = settings.get("fd_radius_mm", HEAD_RADIUS_MM)
        yield (
            f"With rotations as arcs at {radius_mm:g} mm in framewise displacement (FD), "
            f"{_volumes(censoring.moved)} had {censoring.rule}."
        )


def _has_alert(run: ReportedRun, code: str) -> bool:
    return any(alert["code"] == code for alert in run.messages["alert"])


def _glm(run: ReportedRun) -> Iterator[str]:
    if not run.messages["activation"]:
        return
    glm = run.study["glm"]
    by_slice = bool(glm["slice_timing"] and run.start["slice_times"])
    design = design_sentence(glm, by_slice, length_known=bool(run.start["volumes"]))
    pooled = ", spatially pooled," if glm["autocorrelation"] == "pooled" else ""
    yield (
        f"A general linear model with AR(1) noise{pooled} was fitted incrementally by the refined "
        f"Kalman filter (Roche et al., 2004). {design}"
    )
    one_sided = " (F contrasts one-sided)" if run.recording.f_contrasts else ""
    yield f"Maps were thresholded at |z| > {glm['threshold_z']:g}{one_sided}, uncorrected."


def design_sentence(glm: Message, by_slice: bool, length_known: bool) -> str:
    """Return the sentence that lists a GLM's regressors.

    `glm` is the study's table of that name. `by_slice` says that the design allowed for slice
    timing, and `length_known` that the run's length was known, as cosine drifts need.
    """
    hrf = {"spm": "SPM", "glover": "Glover"}[glm["hrf"]]
    conditions = f"each condition convolved with the {hrf} haemodynamic response"
    if glm["derivative"]:
        conditions += " and its temporal derivative"
    if by_slice:
        conditions += " (sampled at each slice's acquisition time)"
    regressors = [conditions]
    if glm["high_pass_s"] and length_known:
        regressors.append(f"cosine drifts with periods down to {glm['high_pass_s']:g} s")
    else:
        regressors.append(f"a polynomial drift of order {glm['drift_order']}")
    if glm["motion_regressors"]:
        regressors.append("six motion parameters")
    return f"The design comprised {_joined(regressors)}."


def _classifier(run: ReportedRun) -> Iterator[str]:
    if run.messages["classification"] and (model := run.recording.given_model) is not None:
        params = model.params
        classes = _listed(run.start["classes"], "or")
        yield (
            f"A {KIND_NAMES[params.kind]}, trained beforehand with a haemodynamic lag of "
            f"{params.lag_s:g} s, assigned each volume to {classes}. Its input was "
            f"{_smoothed(params.smooth_fwhm_mm)} and taken as percent change from a running mean "
            f"with a time constant of {params.baseline_s:g} s."
        )
        if held := sum(bool(each.get("held")) for each in run.messages["classification"]):
            limit_mm = run.study["classifier"]["hold_fd_mm"]
            yield (
                f"Its output was held during and after large head motion (a limit of {limit_mm:g} "
                f"mm of framewise displacement), in {_volumes(held)}."
            )


def _feedback(run: ReportedRun) -> Iterator[str]:
    signals = run.start.get("signals", ())
    for signal in signals:
        yield _signal_sentence(run, signal)
    if any(signal["rois"] for signal in signals):
        yield from _denoising(run.study["denoise"], signals)
        if run.events:
            yield f"Block means left out the first {run.study['feedback']['settle_s']:g} s."
    if signals and (limit_mm := run.study["denoise"]["censor_fd_mm"]):
        after = run.study["denoise"]["censor_after"]
        further = f", and for {_volumes(after)} afterwards" if after else ""
        yield f"Feedback was held when framewise displacement exceeded {limit_mm:g} mm{further}."


def _signal_sentence(run: ReportedRun, signal: Message) -> str:
    """Say what one of the signals in ``run_start`` measured, when, and on what scale."""
    settings = run.study["signals"].get(signal["name"], {})
    regions = "the regions" if len(signal["rois"]) > 1 else "the region"
    baseline = "the most recent baseline block" if run.events else f"the first {OPENING_S:g} s"
    measure = _SIGNAL_PHRASES[signal["kind"]].format(
        rois=f"{regions} {_listed(signal['rois'])}", baseline=baseline, label=settings.get("label")
    )
    if settings.get("controls"):
        measure += f", controlling for {_listed(settings['controls'])}"
    if settings.get("scaling") == "adaptive":
        lower, upper = ADAPTIVE_PERCENTILES
        scale = f"between the {lower}th and {upper}th percentiles of its recent values"
    else:
        low, high = signal["range"]
        unit = " %" if signal["unit"] == "%" else ""
        scale = f"from {low:g} to {high:g}{unit}"
    name = _quoted(signal["name"])
    return f"The feedback signal {name} was {measure}, {_timing(signal)} and scaled {scale}."


def _timing(signal: Message) -> str:
    if signal["timing"] == "block_end":
        return "computed at the end of each task block"
    window = signal["window_volumes"]
    if window > 1:
        return f"updated with each volume from the latest {window} volumes"
    return "updated with each volume"


def _denoising(settings: Message, signals: Iterable[Message]) -> Iterator[str]:
    if settings["slice_timing"]:
        yield "Regional signals were corrected for slice timing by linear interpolation."
    if settings["spike_sd"]:
        yield f"Isolated jumps above {settings['spike_sd']:g} standard deviations were removed."
    if usual := _confounds(settings, defaults={}):
        yield f"A cumulative ridge regression removed {_joined(usual)} from the regional signals."
    for_z = _confounds(settings, Z_SCORE_DEFAULTS)
    if for_z != usual and any(signal["kind"] == "zscore" for signal in signals):
        yield f"For z-scores, a cumulative ridge regression removed {_joined(for_z)}."


def _confounds(settings: Message, defaults: Message) -> list[str]:
    """Name what denoising regresses out. `defaults` stand in for settings that were not given."""
    chosen = defaults | {key: value for key, value in settings.items() if value is not None}
    confounds = []
    if order := chosen.get("drift_order"):
        confounds.append(f"a polynomial drift of order {order}")
    if terms := chosen.get("motion_terms"):
        confounds.append(f"{terms} motion terms")
    for name in settings["masks"]:
        confounds.append(f"the mean signal of {_quoted(name)}")
    if settings["global_signal"]:
        confounds.append("the global signal")
    return confounds


def _volumes(count: int) -> str:
    return "1 volume" if count == 1 else f"{count} volumes"


def _smoothed(fwhm_mm: float) -> str:
    return f"smoothed with a Gaussian of {fwhm_mm:g} mm FWHM" if fwhm_mm else "not smoothed"


def _by(numbers: Iterable[str]) -> str:
    return " \u00d7 ".join(numbers)


def _quoted(name: str) -> str:
    return f"\u201c{name}\u201d"


def _listed(names: Iterable[str], conjunction: str = "and") -> str:
    return _joined([_quoted(name) for name in names], conjunction)


def _joined(items: list[str], conjunction: str = "and") -> str:
    """Join phrases as prose does.

    >>> _joined(["a"]), _joined(["a", "b", "c"], "or")
    ('a', 'a, b or c')
    """
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"
