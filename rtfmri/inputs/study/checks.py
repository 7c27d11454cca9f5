"""Whether a study's feedback can work with its events, model and sham recordings."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.timeline import REST, Event, Timeline, conditions_of
from rtfmri.inputs.study.blocks import BlockPosition, Blocks
from rtfmri.inputs.study.donors import Donor, Track
from rtfmri.inputs.study.events import clean_name, late_events
from rtfmri.inputs.study.schema.bridges import BridgesSettings
from rtfmri.inputs.study.schema.feedback import SignalSettings
from rtfmri.inputs.study.schema.study import StudySettings

_FINE_TR_S = 0.5
"""Stands in for a TR that only the scan will tell, and is too short to refuse a sound design."""
_LONGEST_LOOK_S = 3600
_SHORTEST_BASELINE_S = 1.9
_SAME_TIME_S = 0.1
_SHOWN_SETTINGS = ("kind", "timing", "conditions", "range", "scaling", "window_volumes")


def check_signals(
    settings: StudySettings,
    events: Sequence[Event],
    baseline: Collection[str],
    classes: Collection[str],
) -> None:
    """`classes` are those of the model that the study has, or is going to train."""
    for name, signal in settings.all_signals().items():
        what = f"The signal {name!r}"
        if signal.label is not None and not classes:
            raise UserError(f"{what} needs a classifier: give --model, or set calibration.runs.")
        if signal.label is not None and (label := clean_name(signal.label)) not in classes:
            raise UserError(
                f"{what} has the label {label!r}, which is no class. {suggest(label, classes)}"
            )
        known = conditions_of(events)
        for condition in signal.conditions:
            if condition not in known or condition in baseline:
                tasks = [each for each in known if each not in baseline]
                advice = suggest(condition, tasks) if tasks else "The events have none."
                raise UserError(f"{what} names {condition!r}, which is no task. {advice}")
    check_blocks(
        settings.all_signals(),
        events,
        baseline,
        settle_s=settings.feedback.settle_s,
        skip=settings.scanner.skip,
        tr_s=settings.scanner.tr_s,
    )


def check_blocks(
    signals: Mapping[str, SignalSettings],
    events: Sequence[Event],
    baseline: Collection[str],
    *,
    settle_s: float,
    skip: int,
    tr_s: float | None,
) -> None:
    """Refuse a signal that the events' blocks could never give. The TR makes this exact."""
    if not signals:
        return
    tr_s = tr_s or _FINE_TR_S
    positions = _positions(Timeline(tr_s, events, skip=skip), baseline, settle_s)
    settled = Counter((p.block, p.condition, p.baseline) for p in positions if p.settled)
    baseline_s = tr_s * max((n for (_, _, is_base), n in settled.items() if is_base), default=0)
    for name, signal in signals.items():
        what = f"The signal {name!r}"
        scored = [n for (_, each, is_base), n in settled.items() if signal.scores(each, is_base)]
        if signal.timing == "block_end" and max(scored, default=0) < signal.fewest_volumes:
            raise UserError(
                f"{what} comes at block ends, so it needs events with a task block "
                f"that lasts {signal.fewest_volumes} volume(s) longer than feedback.settle_s."
            )
        if signal.kind not in ("psc", "difference") or not events:
            continue
        if baseline_s < _SHORTEST_BASELINE_S:
            raise UserError(
                f"{what} needs a baseline. Before the last event's end, no block of "
                f"{' or '.join(map(repr, baseline))} outlasts feedback.settle_s and the skipped "
                "volumes. Name the baseline's conditions in feedback.baseline, or use a 'zscore'."
            )
        if all(position.baseline for position in positions):
            raise UserError(
                f"{what} compares blocks, and no volume falls within a task's event. "
                "Give the events a duration, or use a 'zscore'."
            )


def check_bridge_conditions(bridges: BridgesSettings, events: Sequence[Event]) -> None:
    """A misspelt condition would silently give a script the wrong label or number."""
    known = [REST, *conditions_of(events)]
    for name in bridges.opennft.labels if bridges.opennft else ():
        if name not in known:
            raise UserError(
                f"bridges.opennft.labels names {name!r}, which is no condition. "
                f"{suggest(name, known)}"
            )
    listed = bridges.tbv.conditions if bridges.tbv else []
    if listed and (absent := [name for name in known[1:] if name not in listed]):
        raise UserError(f"bridges.tbv.conditions lacks {absent[0]!r}, which the events have.")


def check_donor(
    donor: Donor,
    what: str,
    settings: StudySettings,
    events: Sequence[Event],
    classes: Collection[str],
) -> None:
    """Refuse a sham recording that could not stand in for a whole run of this study."""
    signals = settings.all_signals()
    if not signals and not classes:
        raise UserError("feedback.sham is set, but the study has no signal or classifier.")
    length, tr_s, volumes = donor.span.stop, donor.start["tr"], settings.scanner.volumes
    needed_volumes = round(
        (volumes or 0) * (settings.scanner.tr_s or tr_s or 1) / (tr_s or settings.scanner.tr_s or 1)
    )
    if length < needed_volumes:
        raise UserError(f"The {what} is too short: it has {length} volumes of {needed_volumes}.")
    if volumes is None and tr_s and late_events(events, length * tr_s):
        raise UserError(
            f"The {what} is too short: it ends after {length} volumes ({length * tr_s:g} s), "
            f"and the last event begins at {max(event.onset_s for event in events):g} s."
        )
    if len(events) != len(donor.events) or not all(map(_alike, events, donor.events)):
        raise UserError(
            f"The {what} has other events than this study, so its feedback would not follow the "
            "blocks. Replay it with this study's events, or choose another."
        )
    _check_contents(donor, what, settings, classes)
    theirs = {each["name"]: each for each in donor.start["signals"]}
    for name, signal in signals.items():
        ours = signal.describe(name)
        for key in (key for key in _SHOWN_SETTINGS if ours[key] != theirs[name].get(key)):
            raise UserError(
                f"In the {what}, the signal {name!r} has {key} = {theirs[name].get(key)!r}, and "
                f"here {ours[key]!r}. Replay it with this study's settings, without sham."
            )


def _check_contents(
    donor: Donor, what: str, settings: StudySettings, classes: Collection[str]
) -> None:
    needed: dict[Track, str] = {("classification", None): "classifications"} if classes else {}
    for name, signal in settings.all_signals().items():
        needed["feedback", name] = f"signal {name!r}"
        if signal.plugin is not None:
            needed["analysis", signal.plugin] = f"results of the plug-in {signal.plugin!r}"
    lacking = [text for track, text in needed.items() if track not in donor.tracks]
    for track, field, names, noun in (
        (("roi", None), "means", settings.rois, "ROI"),
        (("classification", None), "probabilities", classes, "class"),
    ):
        results = donor.tracks.get(track, [{}])
        present = results[0].get(field, {})
        if present and 2 * len(results) < len(donor.span):
            raise UserError(
                f"The {what} has results for only {len(results)} of its {len(donor.span)} volumes."
            )
        lacking += [f"{noun} {name!r}" for name in names if present.get(name) is None]
    if lacking:
        raise UserError(
            f"The {what} has no {lacking[0]}. Replay it with this study's settings, without sham."
        )


def _alike(one: Event, other: Event) -> bool:
    apart_s = max(abs(one.onset_s - other.onset_s), abs(one.duration_s - other.duration_s))
    return one.condition == other.condition and apart_s < _SAME_TIME_S


def _positions(
    timeline: Timeline, baseline: Collection[str], settle_s: float
) -> list[BlockPosition]:
    """Return the positions of the analysed volumes, up to the end of the last event."""
    end_s = max((event.onset_s + event.duration_s for event in timeline.events), default=0)
    stop = math.ceil(min(end_s, _LONGEST_LOOK_S) / timeline.assumed_tr_s)
    blocks = Blocks(timeline, baseline, settle_s)
    return [blocks.position(index) for index in range(timeline.skip, stop)]
