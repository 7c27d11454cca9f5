"""Finding out what a recording lacks, so that it does not pass for a whole run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, EndReason
from rtfmri.inputs.study.donors import Donor
from rtfmri.outputs.stretches import stretches

_MOST_RANGES = 20


@dataclass(frozen=True)
class Gaps:
    """What a recording lacks.

    Attributes
    ----------
    faults : tuple of str
        Each as words that follow "The recording is not whole:".
    is_cut_off : bool
        Whether it breaks off before the end of its run.
    """

    faults: tuple[str, ...] = ()
    is_cut_off: bool = False

    @property
    def alert(self) -> Alert | None:
        if not self.faults:
            return None
        text = (
            f"The recording is not whole: {'; '.join(self.faults)}. What it holds is used. "
            "The scanner's files may have the rest."
        )
        return Alert("warning", "recording_incomplete", text)


def find_gaps(messages: list[Message] | None, stored: int | None, unsaved: Iterable[int]) -> Gaps:
    """Compare a recording's files with one another.

    Parameters
    ----------
    messages : list of dict, or None
        Its messages, or None if their file is damaged.
    stored : int or None
        How many whole volumes its image holds, or None if that has been moved away.
    unsaved : iterable of int
        The volumes that its sidecar lists as lost.
    """
    faults = []
    end = next((each for each in messages or () if each["type"] == "run_end"), None)
    is_cut_off = end is None or end["reason"] == EndReason.INPUT_FAILED
    if messages is None:
        faults.append("its file of messages is damaged")
    elif end is None:
        faults.append("it was cut off before its run_end message")
    elif is_cut_off:
        faults.append("it is a replay of a run that was cut off")

    indices = [each["index"] for each in messages or () if each["type"] == "volume"]
    length = max(indices, default=-1) + 1
    if stored is not None and stored < length:
        is_cut_off = True
        faults.append(f"its image is cut off after {stored} of {length} volumes")
    elif stored is not None and is_cut_off:
        faults[0] += f", and holds {stored} volumes"

    if unsaved:
        faults.append(f"volumes {ranges(unsaved)} could not be saved")
    seqs = [each["seq"] for each in messages or ()]
    if absent := sum(max(later - earlier - 1, 0) for earlier, later in pairwise(seqs)):
        faults.append(f"{absent} of its messages are absent")
    return Gaps(tuple(faults), is_cut_off)


def donor_alerts(donors: Sequence[Donor]) -> list[Alert]:
    """Return an alert for each sham recording that is cut off."""
    alerts = []
    for number, donor in enumerate(donors, 1):
        if donor.is_cut_off:
            text = (
                f"Recording {number} of feedback.sham is not whole: it was cut off after "
                f"{donor.span.stop} volumes. Replay its scanner's files, or choose another."
            )
            alerts.append(Alert("warning", "recording_incomplete", text))
    return alerts


def ranges(numbers: Iterable[int]) -> str:
    """Write numbers briefly.

    >>> ranges({3, 4, 5, 9})
    '3 to 5, 9'
    """
    spans = stretches(numbers)
    words = [str(span[0]) if len(span) == 1 else f"{span[0]} to {span[-1]}" for span in spans]
    if len(words) > _MOST_RANGES:
        words[_MOST_RANGES:] = [f"and others up to {spans[-1][-1]}"]
    return ", ".join(words)
