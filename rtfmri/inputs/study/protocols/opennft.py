"""OpenNFT's protocols (.json).

Conditions are listed under ``ConditionIndex`` or, in the older layout, under ``Cond``. Their
``OnOffsets`` are volumes that count from 1 after the skipped ones, and include both ends. The
baseline is the older layout's ``BaselineName``, or ``BAS``, or else the time that is left.
"""

import json
from typing import Any

from rtfmri.core.limits import LARGEST_EVENT_NUMBER, MAX_EVENTS, MAX_NESTING
from rtfmri.core.text_files import is_nested_deeper
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.protocols.protocol import RunProtocol, volumes_event


def read_opennft(text: str) -> RunProtocol:
    """Read a protocol's conditions. Its contrasts and DCM models are left aside."""
    too_deep = f"it is nested more than {MAX_NESTING} deep"
    if text.count("[") + text.count("{") > 2 * MAX_EVENTS:
        raise ValueError(f"it has more than {MAX_EVENTS:,} events, or is nested too deep")
    try:
        # As floats, numbers of any length are read at once.
        fields = json.loads(text, parse_int=float, object_pairs_hook=_without_repeats)
    except RecursionError as error:
        raise ValueError(too_deep) from error
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}") from error
    if is_nested_deeper(fields, MAX_NESTING):
        raise ValueError(too_deep)
    conditions = fields.get("ConditionIndex", fields.get("Cond"))
    if isinstance(conditions, dict):  # MATLAB writes a list of one as its item.
        conditions = [conditions]
    if not isinstance(conditions, list):
        raise ValueError(
            "it is JSON, but has no list 'ConditionIndex' or 'Cond' as OpenNFT's protocols do. "
            "Of BIDS events, give the .tsv file"
        )
    events = []
    for place, condition in enumerate(conditions, 1):
        name = condition.get("ConditionName") if isinstance(condition, dict) else None
        if not isinstance(name, str) or not (name := clean_name(name)):
            raise ValueError(f"its condition number {place} has no ConditionName")
        events += [volumes_event(*pair, name) for pair in _pairs(condition.get("OnOffsets"), name)]
    baseline = clean_name(str(fields.get("BaselineName", "BAS")))
    names = {event.condition.casefold(): event.condition for event in events}
    if "BaselineName" in fields and baseline.casefold() not in names:
        raise ValueError(f"its BaselineName, {baseline[:40]!r}, is none of its conditions")
    found = names.get(baseline.casefold()) or names.get("baseline")
    return RunProtocol(tuple(events), in_volumes=True, after_skip=True, baseline=found)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    for key in ("ConditionIndex", "Cond", "ConditionName", "OnOffsets"):
        if len(fields) < len(pairs) and sum(name == key for name, _ in pairs) > 1:
            raise ValueError(f"it gives {key} twice in one place")
    return fields


def _pairs(ranges: object, name: str) -> list[tuple[float, float]]:
    if _is_pair(ranges):
        ranges = [ranges]
    if not isinstance(ranges, list) or not all(map(_is_pair, ranges)):
        raise ValueError(
            f"the OnOffsets of {name[:40]!r} are not pairs of volumes, as in [[11, 20]]"
        )
    return [(first, last) for first, last in ranges]


def _is_pair(value: object) -> bool:
    return (
        isinstance(value, list)
        and len(value) == 2
        and all(
            isinstance(each, float) and each.is_integer() and abs(each) <= LARGEST_EVENT_NUMBER
            for each in value
        )
    )
