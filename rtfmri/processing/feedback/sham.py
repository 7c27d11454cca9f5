"""Yoked sham feedback: showing another run's results in place of the true ones."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

from rtfmri.core.messages import Message
from rtfmri.core.results import (
    Alert,
    Classification,
    FeedbackValue,
    PluginOutput,
    Publishable,
    RoiValues,
)
from rtfmri.inputs.study.donors import YOKED_FIELDS, Donor, Track

_Yokable = FeedbackValue | RoiValues | Classification | PluginOutput


class Yoke:
    """Puts a donor's numbers into the true results, which thus keep their times and order.

    Feedback and classifications are held when this person moves, as the motion on the dashboard
    would lead one to expect. Where the donor's was held, it is interpolated.

    Parameters
    ----------
    donor : Donor
        The recorded run.
    tr_s : float or None
        This run's TR. If the donor's differs, its results are resampled in time.
    """

    def __init__(self, donor: Donor, tr_s: float | None) -> None:
        self._donor = donor
        donor_tr_s = donor.start["tr"]
        self._pace = tr_s / donor_tr_s if tr_s and donor_tr_s else 1.0
        """The donor's volumes for each of this run's."""
        self._stepwise = {
            (FeedbackValue.TYPE, signal["name"])
            for signal in donor.start["signals"]
            if signal["timing"] == "block_end"
        }
        self._shown: dict[Track, dict[str, Any]] = {}
        self._has_run_out = False

    def start(self) -> None:
        """Forget what was shown, as true feedback does when a run's analyses start again."""
        self._shown = {}

    def replace(self, true: Publishable) -> Iterator[Publishable]:
        """Yield what to send for a result. A changed one has the original as its `true_result`."""
        if not isinstance(true, _Yokable) or _track_of(true) not in self._donor.tracks:
            yield true
            return
        if true.index is None:
            assert isinstance(true, PluginOutput)
            yield replace(true, data=self._donor.summaries.get(true.name, {}), true_result=true)
            return

        track, length = _track_of(true), self._donor.span.stop
        donor_index = round((true.index + 0.5) * self._pace - 0.5, 2)
        held = isinstance(true, FeedbackValue | RoiValues | Classification) and true.held
        if not held:
            theirs = self._donor_result(track, _reflected(donor_index, length - 1))
            self._shown[track] = _yoked_fields(true, theirs)
        yield replace(true, **self._shown.get(track, {}), true_result=true)

        if donor_index > length - 0.5 and not self._has_run_out:
            self._has_run_out = True
            text = (
                f"The sham recording is too short: it has {length} volumes. For the rest of "
                "this run it is played backwards from its end. The true values stay hidden."
            )
            yield Alert("warning", "sham_too_short", text, true.index)

    def _donor_result(self, track: Track, index: float) -> Message:
        """Return the donor's recorded result at an index, which may lie between two."""
        results = self._donor.tracks[track]
        place = bisect_left(results, index, key=itemgetter("index"))
        before = results[max(place - 1, 0)]
        after = results[min(place, len(results) - 1)]
        if after["index"] == index or before is after:
            return after
        share = (index - before["index"]) / (after["index"] - before["index"])
        if track in self._stepwise:
            return after if share > 0.5 else before
        return _blend(before, after, share)


def _track_of(result: _Yokable) -> Track:
    name = result.name if isinstance(result, FeedbackValue | PluginOutput) else None
    return result.TYPE, name


def _reflected(index: float, last: int) -> float:
    """Go back and forth between 0 and `last`, so that the values never jump.

    >>> [_reflected(index, 3) for index in range(8)]
    [0, 1, 2, 3, 2, 1, 0, 1]
    """
    period = 2 * last or 1
    return last - abs(max(index, 0) % period - last)


def _blend(one: Any, other: Any, share: float) -> Any:
    """Interpolate between two JSON values. What is no number is taken from the nearer."""
    if isinstance(one, dict) and isinstance(other, dict):
        return {key: _blend(value, other.get(key, value), share) for key, value in one.items()}
    if isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        return [_blend(*pair, share) for pair in zip(one, other, strict=True)]
    if isinstance(one, float) and isinstance(other, float):
        return one + share * (other - one)
    return other if share > 0.5 else one


def _yoked_fields(true: _Yokable, theirs: Message) -> dict[str, Any]:
    """Return the donor's values for those fields of a result that would give it away."""
    fields: dict[str, Any] = {}
    for name in YOKED_FIELDS[true.TYPE]:
        own = getattr(true, name)
        if isinstance(true, RoiValues | Classification):
            fields[name] = _with_own_names(own, theirs[name])
        elif own is not None:
            fields[name] = theirs.get(name)
    return fields


def _with_own_names(
    own: Mapping[str, float | None], theirs: Mapping[str, float | None]
) -> dict[str, float | None]:
    """Return the donor's values for this run's ROIs or classes.

    An ROI that cannot be used stays None. One that the operator has made since has no donor.
    """
    return {name: None if value is None else theirs.get(name, value) for name, value in own.items()}
