"""Checking that a study's feedback can work with its events, model and sham runs.

Each check raises `UserError` for the first fault that it finds.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.timeline import REST, Event, Timeline, conditions_of
from rtfmri.inputs.study.blocks import BlockPosition, Blocks
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.donors import Donor, Track
from rtfmri.inputs.study.events import late_events
from rtfmri.inputs.study.schema.bridges import BridgesSettings
from rtfmri.inputs.study.schema.feedback import NEED_BASELINE, SignalSettings
from rtfmri.inputs.study.schema.general import ScannerSettings
from rtfmri.inputs.study.schema.study import StudySettings

_FINE_TR_S = 0.5
"""Stands in for a TR that only the scan will tell, and is too short to refuse a sound design."""
_LONGEST_CHECKED_S = 3600
_SHORTEST_BASELINE_S = 1.9
_SAME_TIME_S = 0.1
_SHOWN_SETTINGS = ("kind", "timing", "conditions", "range", "scaling", "window_volumes")
"""Those of a signal that shape what a person sees, in which a sham recording must not differ."""


def check_signals(
    settings: StudySettings,
    events: Sequence[Event],
    baseline: Collection[str],
    classes: Collection[str],
) -> None:
    """Refuse a signal that names an unknown class or condition, or that no block could give.

    `classes` are those of the model that the study has, or is going to train.
    """
    tasks = [name for name in conditions_of(events) if name not in baseline]
    for name, signal in settings.all_signals().items():
        what = f"The signal {name!r}"
        if signal.label is not None and not classes:
            raise UserError(f"{what} needs a classifier: give --model, or set calibration.runs.")
        if signal.label is not None and (label := clean_name(signal.label)) not in classes:
            raise UserError(
                f"{what} has the label {label!r}, which is no class. {suggest(label, classes)}"
            )
        for condition in signal.conditions:
            if condition not in tasks:
                advice = suggest(condition, tasks) if tasks else "The events have none."
                raise UserError(f"{what} names {condition!r}, which is no task. {advice}")
    check_study_blocks(settings, events, baseline)


def check_study_blocks(
    settings: StudySettings, events: Sequence[Event], baseline: Collection[str]
) -> None:
    """Do `check_blocks` for all of a study's signals, before any scan has given its TR."""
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
    blocks = _settled_blocks(positions)
    baseline_s = tr_s * max((block.volumes for block in blocks if block.baseline), default=0)
    for name, signal in signals.items():
        what = f"The signal {name!r}"
        scored = [block for block in blocks if signal.scores(block.condition, block.baseline)]
        longest = max((block.volumes for block in scored), default=0)
        if signal.timing == "block_end" and longest < signal.fewest_volumes:
            raise UserError(
                f"{what} comes at block ends, so it needs events with a task block "
                f"that lasts {signal.fewest_volumes} volume(s) longer than feedback.settle_s."
            )
        if signal.kind not in NEED_BASELINE or not events:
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
    """Refuse a bridge whose conditions are not those of the events.

    A misspelt one would silently give a stimulus script the wrong label or number.
    """
    known = [REST, *conditions_of(events)]
    labelled = bridges.opennft.labels if bridges.opennft else {}
    for name in labelled:
        if name not in known:
            raise UserError(
                f"bridges.opennft.labels names {name!r}, which is no condition. "
                f"{suggest(name, known)}"
            )
    listed = bridges.tbv.conditions if bridges.tbv else []
    absent = [name for name in conditions_of(events) if name not in listed]
    if listed and absent:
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
    _check_donor_length(donor, what, settings.scanner, events)
    if len(events) != len(donor.events) or not all(map(_same_event, events, donor.events)):
        raise UserError(
            f"The {what} has other events than this study, so its feedback would not follow the "
            "blocks. Replay it with this study's events, or choose another."
        )
    _check_donor_results(donor, what, settings, classes)
    donor_signals = {each["name"]: each for each in donor.start["signals"]}
    for name, signal in signals.items():
        ours, theirs = signal.describe(name), donor_signals[name]
        for key in _SHOWN_SETTINGS:
            if ours[key] != theirs.get(key):
                raise UserError(
                    f"In the {what}, the signal {name!r} has {key} = {theirs.get(key)!r}, and "
                    f"here {ours[key]!r}. Replay it with this study's settings, without sham."
                )


def _check_donor_length(
    donor: Donor, what: str, scanner: ScannerSettings, events: Sequence[Event]
) -> None:
    """Refuse a recording that ends before the study's last volume or, failing that, last event."""
    length = donor.span.stop
    donor_tr_s = donor.start["tr"]
    if scanner.volumes is not None:
        needed = scanner.volumes
        if scanner.tr_s and donor_tr_s:
            needed = round(scanner.volumes * scanner.tr_s / donor_tr_s)
        if length < needed:
            raise UserError(f"The {what} is too short: it has {length} volumes of {needed}.")
    elif donor_tr_s and late_events(events, length * donor_tr_s):
        raise UserError(
            f"The {what} is too short: it ends after {length} volumes ({length * donor_tr_s:g} s), "
            f"and the last event begins at {max(event.onset_s for event in events):g} s."
        )


def _check_donor_results(
    donor: Donor, what: str, settings: StudySettings, classes: Collection[str]
) -> None:
    """Refuse a recording that lacks any of the study's signals, ROIs or classes."""
    needed: dict[Track, str] = {}
    if classes:
        needed["classification", None] = "classifications"
    for name, signal in settings.all_signals().items():
        needed["feedback", name] = f"signal {name!r}"
        if signal.plugin is not None:
            needed["analysis", signal.plugin] = f"results of the plug-in {signal.plugin!r}"
    lacking = [text for track, text in needed.items() if track not in donor.tracks]

    means = _first_values(donor, what, "roi", "means")
    lacking += [f"ROI {name!r}" for name in settings.rois if means.get(name) is None]
    probabilities = _first_values(donor, what, "classification", "probabilities")
    lacking += [f"class {name!r}" for name in classes if probabilities.get(name) is None]
    if lacking:
        raise UserError(
            f"The {what} has no {lacking[0]}. Replay it with this study's settings, without sham."
        )


def _first_values(donor: Donor, what: str, kind: str, field: str) -> Mapping[str, float | None]:
    """Return a field of a donor's first message of a type. Refuse it if most volumes have none."""
    results = donor.tracks.get((kind, None))
    if results is None:
        return {}
    values = results[0].get(field, {})
    if values and 2 * len(results) < len(donor.span):
        raise UserError(
            f"The {what} has results for only {len(results)} of its {len(donor.span)} volumes."
        )
    return values


def _same_event(one: Event, other: Event) -> bool:
    apart_s = max(abs(one.onset_s - other.onset_s), abs(one.duration_s - other.duration_s))
    return one.condition == other.condition and apart_s < _SAME_TIME_S


def _positions(
    timeline: Timeline, baseline: Collection[str], settle_s: float
) -> list[BlockPosition]:
    """Return the positions of the analysed volumes, up to the end of the last event."""
    end_s = max((event.onset_s + event.duration_s for event in timeline.events), default=0)
    stop = math.ceil(min(end_s, _LONGEST_CHECKED_S) / timeline.assumed_tr_s)
    blocks = Blocks(timeline, baseline, settle_s)
    return [blocks.position(index) for index in range(timeline.skip, stop)]


class _SettledBlock(NamedTuple):
    condition: str
    baseline: bool
    volumes: int
    """How many of its volumes come after the settling time."""


def _settled_blocks(positions: Sequence[BlockPosition]) -> list[_SettledBlock]:
    """Return the blocks that outlast the settling time."""
    counts = Counter(
        (position.block, position.condition, position.baseline)
        for position in positions
        if position.settled
    )
    return [
        _SettledBlock(condition, baseline, volumes)
        for (_, condition, baseline), volumes in counts.items()
    ]
