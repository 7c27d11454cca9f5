import csv
from collections import Counter
from itertools import pairwise, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.labels import conditions_at
from calibration.paradigm import length_s, make_paradigm
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.events import read_events
from tests.support import in_process


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 1000))
def test_every_transition_occurs_once_in_each_round(count, rounds, seed):
    names = list("abcdef"[:count])
    events = make_paradigm(names, 20, rounds, seed)
    order = conditions_at(events, np.arange(5, length_s(events), 20), 1.0)
    assert Counter(pairwise(order)) == dict.fromkeys(permutations(["rest", *names], 2), rounds)


def test_the_command_writes_events_that_read_back(tmp_path, capsys):
    names, path = ['say "no"', "zehen, links", "#1"], tmp_path / "events.tsv"
    assert not in_process("paradigm", *names, "--block", 12.5, "--out", path)
    assert "Scan for" in capsys.readouterr().out
    assert read_events(path) == make_paradigm(names, 12.5)
    with pytest.raises(UserError, match="exists already"):
        in_process("paradigm", "a", "--out", path)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["Rest"], "at least one"),
        (["a", "a"], "twice"),
        (["a", "A"], "letter case"),
        ([" "], "named"),
        ([f"c{n}" for n in range(129)], "limit is 128"),
        (["c" * 257], "256 characters"),
    ],
)
def test_wrong_conditions_are_refused(names, cause):
    with pytest.raises(UserError, match=cause):
        make_paradigm(names)


def test_names_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "'=a", "NA", "#REF!", "'tis", "-1"]
    path = tmp_path / "events.tsv"
    in_process("paradigm", "--out", path, "--", *names)
    with path.open() as file:
        cells = {row["trial_type"] for row in csv.DictReader(file, delimiter="\t")}
    assert {cell for cell in cells if not cell.startswith("'")} == {"-1"}
    assert read_events(path) == make_paradigm(names)
