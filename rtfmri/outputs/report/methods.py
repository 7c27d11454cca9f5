"""A paragraph for a paper's methods, from the settings that a run was really given."""

from collections.abc import Iterable, Iterator

from rtfmri.core.messages import Message
from rtfmri.core.model import KIND_NAMES
from rtfmri.inputs.study.blocks import OPENING_S
from rtfmri.outputs.report.run import ReportedRun
from rtfmri.processing.feedback.denoising import Z_SCORE_DEFAULTS
from rtfmri.processing.feedback.signals import ADAPTIVE_PERCENTILES

_KINDS = {
    "psc": "the percent signal change of {rois} from {baseline}",
    "difference": "the difference in percent signal change between {rois}, each from {baseline}",
    "zscore": "the signal of {rois} as a z-score against a running general linear model",
    "correlation": "the Pearson correlation among {rois}",
    "partial": "the partial correlation among {rois}",
    "probability": "the classifier's probability for \u201c{label}\u201d",
    "plugin": "the output of a custom analysis",
}


def methods(run: ReportedRun, unblind: bool) -> str:
    parts = (_acquisition(run), _preprocessing(run), _glm(run), _classifier(run), _feedback(run))
    sentences = [sentence for part in parts for sentence in part]
    if unblind and "sham" in run.settings["given"]:
        but = f", except for {_listed(real)}" if (real := run.never_yoked()) else ""
        sentences.append(f"The feedback was sham, yoked volume by volume to another run{but}.")
    return " ".join(sentences)


def _acquisition(run: ReportedRun) -> Iterator[str]:
    start = run.start
    sizes = _by(f"{size:.3g}" for size in start["voxel_mm"])
    tr = f", TR {start['tr']:g} s" if start["tr"] else ""
    yield (
        f"Functional images ({_by(map(str, start['shape']))} voxels of {sizes} mm{tr}) were "
        f"processed volume by volume with rtfmri {run.settings['versions']['rtfmri']}, "
        "using only the volumes acquired so far."
    )
    if start["skip"]:
        yield f"The analyses omitted the initial {_volumes(start['skip'])}."


def _preprocessing(run: ReportedRun) -> Iterator[str]:
    given, settings = run.settings["given"], run.study["preprocess"]
    reference = "a reference volume" if "reference" in given else "the first analysed volume"
    motion = settings["motion"]
    if (model := run.recording.given_model) is not None:
        reference, motion = "the reference volume of the classifier", model.params.motion
    kind = "12-parameter affine" if motion == "affine" else "6-parameter rigid-body"
    if any(alert["code"] == "in_plane_only" for alert in run.messages["alert"]):
        kind = f"in-plane {motion}"
    yield (
        f"Each volume was realigned to {reference} by phase-based {kind} registration "
        "(Eklund, 2012) and resliced with cubic B-splines."
    )
    uses = ["maps"] * bool(run.messages["activation"])
    uses += ["regional signals"] * bool(run.messages["roi"])
    if uses:
        yield f"For {_joined(uses)}, volumes were {_smoothed(settings['smooth_fwhm_mm'])}."
    if unusable := run.due - len(run.usable):
        yield f"The analyses left out {unusable} of {_volumes(run.due)} as lost, spiked or damaged."


def _glm(run: ReportedRun) -> Iterator[str]:
    if not run.messages["activation"]:
        return
    glm = run.study["glm"]
    sampled = bool(glm["slice_timing"] and run.start["slice_times"])
    design = design_sentence(glm, sampled, bool(run.start["volumes"]))
    pooled = ", spatially pooled," * (glm["autocorrelation"] == "pooled")
    yield (
        f"A general linear model with AR(1) noise{pooled} was fitted incrementally by the refined "
        f"Kalman filter (Roche et al., 2004). {design}"
    )
    one_sided = " (F contrasts one-sided)" * bool(run.recording.f_contrasts)
    yield f"Maps were thresholded at |z| > {glm['threshold_z']:g}{one_sided}, uncorrected."


def design_sentence(glm: Message, by_slice: bool, length_known: bool) -> str:
    response = {"spm": "SPM", "glover": "Glover"}[glm["hrf"]]
    regressors = [
        f"each condition convolved with the {response} haemodynamic response"
        + " and its temporal derivative" * glm["derivative"]
        + " (sampled at each slice's acquisition time)" * by_slice,
        f"cosine drifts with periods down to {glm['high_pass_s']:g} s"
        if glm["high_pass_s"] and length_known
        else f"a polynomial drift of order {glm['drift_order']}",
        *["six motion parameters"] * glm["motion_regressors"],
    ]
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


def _feedback(run: ReportedRun) -> Iterator[str]:
    signals = run.start.get("signals", ())
    baseline = "the most recent baseline block" if run.events else f"the first {OPENING_S:g} s"
    for signal in signals:
        settings = run.study["signals"].get(signal["name"], {})
        rois = f"the region{'s' * (len(signal['rois']) > 1)} {_listed(signal['rois'])}"
        what = _KINDS[signal["kind"]].format(
            rois=rois, baseline=baseline, label=settings.get("label")
        )
        if settings.get("controls"):
            what += f", controlling for {_listed(settings['controls'])}"
        low, high = signal["range"]
        scale = f"from {low:g} to {high:g}" + " %" * (signal["unit"] == "%")
        if settings.get("scaling") == "adaptive":
            lower, upper = ADAPTIVE_PERCENTILES
            scale = f"between the {lower}th and {upper}th percentiles of its recent values"
        name = _listed([signal["name"]])
        yield f"The feedback signal {name} was {what}, {_timing(signal)} and scaled {scale}."
    if any(signal["rois"] for signal in signals):
        yield from _denoising(run.study["denoise"], signals)
        if run.events:
            yield f"Block means left out the first {run.study['feedback']['settle_s']:g} s."
    if signals and (limit_mm := run.study["denoise"]["censor_fd_mm"]):
        after = run.study["denoise"]["censor_after"]
        further = f", and for {_volumes(after)} afterwards" * bool(after)
        yield f"Feedback was held when framewise displacement exceeded {limit_mm:g} mm{further}."


def _timing(signal: Message) -> str:
    if signal["timing"] == "block_end":
        return "computed at the end of each task block"
    window = signal["window_volumes"]
    return "updated with each volume" + f" from the latest {window} volumes" * (window > 1)


def _denoising(settings: Message, signals: Iterable[Message]) -> Iterator[str]:
    def nuisances(defaults: Message) -> list[str]:
        given = defaults | {key: value for key, value in settings.items() if value is not None}
        order, terms = given.get("drift_order"), given.get("motion_terms")
        return [
            *[f"a polynomial drift of order {order}"] * bool(order),
            *[f"{terms} motion terms"] * bool(terms),
            *(f"the mean signal of {_listed([name])}" for name in settings["masks"]),
            *["the global signal"] * settings["global_signal"],
        ]

    if settings["slice_timing"]:
        yield "Regional signals were corrected for slice timing by linear interpolation."
    if settings["spike_sd"]:
        yield f"Isolated jumps above {settings['spike_sd']:g} standard deviations were removed."
    if usual := nuisances({}):
        yield f"A cumulative ridge regression removed {_joined(usual)} from the regional signals."
    for_z = nuisances(Z_SCORE_DEFAULTS)
    if for_z != usual and any(signal["kind"] == "zscore" for signal in signals):
        yield f"For z-scores, a cumulative ridge regression removed {_joined(for_z)}."


def _volumes(count: int) -> str:
    return f"{count} volume{'s' * (count != 1)}"


def _smoothed(fwhm_mm: float) -> str:
    return f"smoothed with a Gaussian of {fwhm_mm:g} mm FWHM" if fwhm_mm else "not smoothed"


def _by(numbers: Iterable[str]) -> str:
    return " \u00d7 ".join(numbers)


def _listed(names: Iterable[str], word: str = "and") -> str:
    return _joined([f"\u201c{name}\u201d" for name in names], word)


def _joined(items: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
