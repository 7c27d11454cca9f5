"""Scripts of arrivals: "a3" is volume 3 of series a, "a3'" has other content, "+5" waits 5 s.

"A3" is "a3" in another folder.
"""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtfmri.core.image import Grid, Series, Volume, as_image
from rtfmri.core.results import EndReason
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.ordering import ArrivedVolume, RunLimits

GRID = Grid((2, 2, 2), np.eye(4))
SERIES = {
    "a": Series("a", GRID, 2.0, number=1),
    "p": Series("p", GRID, 2.0, provisional=True),
    "n": Series("n", GRID, 2.0, identified=False),
    "b": Series("b", GRID, 2.0, number=3),
}


class Log(list):
    def begin(self, series):
        self.append(f"[{series.key}")

    def analyse(self, volume, noticed):
        self.append(str(volume.index))

    def amend(self, volume):
        self.append(f"amend{volume.index}")

    def end(self, reason):
        self.append(f"{reason}]")

    def send(self, message):
        self.append(message.code)


def play(script, **limits):
    log, now, seen = Log(), 0.0, set()
    assembler = RunAssembler(log, RunLimits(**limits))
    for step in script.split():
        if step[0] == "+":
            now += float(step)
        else:
            index = int(step[1:].rstrip("'"))
            data = as_image(np.full(GRID.shape, index + 0.5 * step.endswith("'")))
            series = SERIES[step[0].lower()]
            path = Path(str(step[0].isupper()), str(index))
            assembler.add(ArrivedVolume(Volume(series, index, data), now, path, step in seen))
            seen.add(step)
        assembler.tick(now)
    assembler.end_run(EndReason.STOPPED)
    return " ".join(log)


@pytest.mark.parametrize(
    ("script", "limits", "expected"),
    [
        ("a1 a0 a3 a2", {}, "[a 0 1 2 3 stopped]"),
        ("a0 a0 a1 a0 a1 a2 a2", {}, "[a 0 1 2 stopped]"),
        ("a0 a2 +0.9 a1", {}, "[a 0 1 2 stopped]"),
        ("a0 a2 +1 a1 a3", {}, "[a 0 2 amend1 volume_late 3 stopped]"),
        ("a0 a2 b0", {}, "[a 0 2 next_series] [b 0 stopped]"),
        ("a0 +7 +1 a1 a2", {}, "[a 0 no_volumes 1 2 stopped]"),
        ("a0 +15 a1", {}, "[a 0 silence] [a 1 stopped]"),
        ("a0 +30 a1", {"volumes": 2}, "[a 0 no_volumes 1 complete]"),
        ("a0 +1", {"end_after_s": 1}, "[a 0 silence]"),
        ("a0 a1 a2 a3", {"volumes": 2}, "[a 0 1 complete] surplus_volumes"),
        ("a0 a2 a3", {"volumes": 3}, "[a 0 2 complete] surplus_volumes"),
        ("a5 a6", {"volumes": 3}, "surplus_volumes"),
        ("a0 b0 b1", {"runs": 1}, "[a 0 next_series]"),
        ("a1 +2.9 a0", {}, "[a 0 1 stopped]"),
        ("a1 +3 a0", {}, "[a 1 amend0 volume_late stopped]"),
        ("a0 a1 a900 +2 a2 +2 a3", {}, "[a 0 1 2 3 volume_stray stopped]"),
        ("a0 a1 a900 +2 a2", {"volumes": 3}, "[a 0 1 2 complete] surplus_volumes"),
        ("a0 a7 +2 a1 +2 a2", {}, "[a 0 1 2 7 stopped]"),
        ("a0 a900 a901 +1 a902", {}, "[a 0 900 901 902 stopped]"),
        ("a0 a2 a1", {"volumes": 2}, "[a 0 1 complete] surplus_volumes"),
        ("a0 b7 +2 a1 +4 a2 +5 a3", {}, "[a 0 1 2 volume_stray 3 stopped]"),
        ("a0 b1 a1 b0", {}, "[a 0 1 next_series] [b 0 1 stopped]"),
        ("a0 b1 +6 +3", {}, "[a 0 next_series] [b 1 no_volumes stopped]"),
        ("a0 a1 a2 a0 a1 a2 a3", {}, "[a 0 1 2 3 stopped]"),
        ("p0 +3.9 b0", {}, "[p 0 next_series] [b 0 stopped]"),
        ("a0 a1 a1'", {}, "[a 0 1 amend1 volume_changed stopped]"),
        ("a0 b0 a1 b1", {}, "[a 0 next_series] [b 0 volume_late 1 stopped]"),
        ("a0 b0 a1 a2 a3", {}, "[a 0 next_series] [b 0 next_series] [a 1 2 3 stopped]"),
        ("a0 a1 A0 A1", {"volumes": 2}, "[a 0 1 complete] [a 0 1 complete]"),
        ("a0 a1 a0 a1", {"volumes": 2}, "[a 0 1 complete] series_repeated"),
        ("a0 a1 a2 b0 A0 A1 A2 +2 b1", {}, "[a 0 1 2 next_series] [b 0 1 stopped]"),
        ("a0 a1 b0 a0' +2 b1", {}, "[a 0 1 next_series] [b 0 volume_changed 1 stopped]"),
        ("a0 a1 a0' a1'", {"volumes": 2}, "[a 0 1 complete] [a 0 1 complete]"),
        ("a0 a1 b0 a2 b1", {"volumes": 3}, "[a 0 1 2 complete] [b 0 1 stopped]"),
        ("a0 a1 b0 +1", {"volumes": 3}, "[a 0 1 next_series] [b 0 stopped]"),
        ("a0 a1 A1 A0", {"volumes": 2}, "[a 0 1 complete]"),
        ("a0 a1 a2 A0 +2 A1 +2 A2 +2 A3", {}, "[a 0 1 2 next_series] [a 0 1 2 3 stopped]"),
        ("a0 a1 a0' a1'", {}, "[a 0 1 amend0 volume_changed amend1 volume_changed stopped]"),
        ("n0 n1 n0' n1'", {}, "[n 0 1 next_series] [n 0 1 stopped]"),
        ("a0 n0 a1 n1 a2", {}, "[a 0 series_skipped 1 2 stopped]"),
        ("a0 n0 n1", {}, "[a 0 next_series] [n 0 1 stopped]"),
        ("a0 n0 +6", {}, "[a 0 next_series] [n 0 no_volumes stopped]"),
    ],
)
def test_scripts(script, limits, expected):
    assert play(script, **limits) == expected


@given(st.permutations(range(12)))
def test_any_order_within_the_wait_gives_one_whole_run(order):
    script = " ".join(f"a{index} a{index}" for index in order)
    expected = "[a 0 1 2 3 4 5 6 7 8 9 10 11 complete]"
    if order[-1] == 0:  # Its copy comes after the run's end.
        expected += " series_repeated"
    assert play(script, volumes=12) == expected


steps = st.sampled_from(
    [f"{s}{n}{c}" for s in "abpn" for n in range(5) for c in ("", "'")] + ["+1", "+20"] * 5
)


@given(st.lists(steps, max_size=60), st.sampled_from([None, 1, 4]))
def test_whatever_comes_runs_never_overlap_and_indices_rise(script, volumes):
    last = None
    for entry in play(" ".join(script), volumes=volumes).split():
        if entry.startswith("["):
            assert last is None
            last = -1
        elif entry.endswith("]") or entry.startswith("amend"):
            assert last is not None
            last = None if entry.endswith("]") else last
        elif entry.isdigit():
            assert int(entry) > last
            last = int(entry)
    assert last is None
