"""Showing another run's feedback in place of the true one."""

from bisect import bisect_left
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

from rtfmri.core.messages import TRUE, Message, alert
from rtfmri.inputs.study.donors import YOKED_FIELDS, Donor, Track, track_of


class Yoke:
    """Puts the donor's numbers into the true messages, which thus keep their times and order.

    Feedback is held when this person moves, as the motion on the dashboard would lead one to
    expect. Where the donor's was held, it is interpolated.
    """

    def __init__(self, donor: Donor, tr_s: float | None) -> None:
        self._donor = donor
        self._pace = tr_s / donor.start["tr"] if tr_s and donor.start["tr"] else 1.0
        """The donor's volumes for each of this run's."""
        signals = donor.start["signals"]
        self._stepwise = {("feedback", s["name"]) for s in signals if s["timing"] == "block_end"}
        self._shown: dict[Track, Message] = {}
        self._has_run_out = False

    def __call__(self, true: Message) -> Iterator[Message]:
        """Yield what to send for a message. A changed one carries the original under `TRUE`."""
        track, length = track_of(true), self._donor.span.stop
        if track not in self._donor.tracks:
            yield true
            return
        if "index" not in true:
            yield true | {"data": self._donor.summaries.get(true["name"], {}), TRUE: true}
            return
        index = round((true["index"] + 0.5) * self._pace - 0.5, 2)
        if not true.get("held"):
            self._shown[track] = _like(true, self._at(track, _reflected(index, length - 1)))
        shown = true | self._shown.get(track, {})
        if "label" in shown:
            shown["label"] = max(shown["probabilities"], key=shown["probabilities"].get)
        yield shown | {TRUE: true}
        if index > length - 0.5 and not self._has_run_out:
            self._has_run_out = True
            text = (
                f"The sham recording is too short: it has {length} volumes. For the rest of "
                "this run it is played backwards from its end. The true values stay hidden."
            )
            yield alert("warning", "sham_too_short", text, true["index"])

    def _at(self, track: Track, index: float) -> Message:
        results = self._donor.tracks[track]
        place = bisect_left(results, index, key=itemgetter("index"))
        before, after = results[max(place - 1, 0)], results[min(place, len(results) - 1)]
        if after["index"] == index or before is after:
            return after
        share = (index - before["index"]) / (after["index"] - before["index"])
        if track in self._stepwise:
            return after if share > 0.5 else before
        return _blend(before, after, share)


def _reflected(index: float, last: int) -> float:
    """Go back and forth between 0 and `last`, so that the values never jump.

    >>> [_reflected(index, 3) for index in range(8)]
    [0, 1, 2, 3, 2, 1, 0, 1]
    """
    return last - abs(max(index, 0) % (2 * last or 1) - last)


def _blend(one: Any, other: Any, share: float) -> Any:
    if isinstance(one, dict) and isinstance(other, dict):
        return {key: _blend(value, other.get(key, value), share) for key, value in one.items()}
    if isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        return [_blend(*pair, share) for pair in zip(one, other, strict=True)]
    if isinstance(one, float) and isinstance(other, float):
        return one + share * (other - one)
    return other if share > 0.5 else one


def _like(true: Message, theirs: Message) -> Message:
    """Return the donor's fields, with this run's ROIs and classes.

    An ROI that cannot be used stays null. One that the operator has made since has no donor.
    """
    fields = {name: theirs.get(name) for name in YOKED_FIELDS[true["type"]] if name in true}
    if true["type"] in ("roi", "classification"):
        for name in fields:
            own = true[name].items()
            fields[name] = {k: None if v is None else theirs[name].get(k, v) for k, v in own}
    return fields
