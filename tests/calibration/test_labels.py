import numpy as np
import pytest

from calibration.collecting import Examples
from calibration.cross_validation import make_folds
from calibration.labels import UNLABELLED, label
from calibration.paradigm import make_paradigm
from rtfmri.core.errors import UserError
from rtfmri.core.timeline import Event


def run(events, count, first=0):
    return Examples(np.arange(first, count), None, None, None, tuple(events), 2.0)


def spelled(labels):
    return "".join("?" if code == UNLABELLED else labels.classes[code][0] for code in labels.codes)


@pytest.mark.parametrize(("lag_s", "expected"), [(0, "rraaabbbrrrrrr"), (5, "rrrraaabbbrrrr")])
def test_a_volume_takes_the_condition_a_lag_before_its_middle(lag_s, expected):
    events = [Event(4, 6, "a"), Event(10, 6, "b"), Event(16, 4, "Rest")]
    labels = label([run(events, 14)], lag_s)
    assert labels.classes == ("rest", "a", "b")
    assert spelled(labels) == expected


def test_trials_in_quick_succession_are_one_block():
    pictures = [Event(4.03 + n, 0.88, "face") for n in range(8)]
    assert spelled(label([run(pictures, 12)], 1)) == "rrrffffrrrrr"


def test_conditions_that_fill_the_run_leave_no_rest():
    labels = label([run([Event(0, 10, "a"), Event(10, 10, "b")], 12)], 5)
    assert spelled(labels) == "??aaaaabbbbb"


@pytest.mark.parametrize(
    ("runs", "cause"),
    [
        ([run([Event(0, 10, "a"), Event(20, 10, "b")], 30, first=9)], "The class 'a' is missing"),
        ([run([Event(0, 60, "a")], 30)], "every volume is 'a'"),
        ([run([Event(10, 10, "rest")], 30)], "every volume is 'rest'"),
        ([run([Event(0, 10, name)], 30) for name in "aA"], "differ only in letter case"),
    ],
)
def test_a_missing_class_is_named(runs, cause):
    with pytest.raises(UserError, match=cause):
        label(runs, 5)


@pytest.mark.parametrize(
    ("runs", "scheme", "gap_s"),
    [
        ([run(make_paradigm("ab"), 125)] * 3, "runs", np.inf),
        ([run(make_paradigm("ab"), 125)], "blocks", 4),
        ([run(make_paradigm(name), 85) for name in "ab"], "blocks", 4),
        ([run([Event(10, 20, "a"), Event(40, 20, "b")], 40)], "parts of blocks", 0),
    ],
)
def test_folds_test_each_volume_once_and_far_from_training(runs, scheme, gap_s):
    labels = label(runs, 5)
    found, folds = make_folds(labels)
    assert found == scheme
    assert (sum(fold.test.astype(int) for fold in folds) == 1).all()
    for fold in folds:
        assert set(labels.codes[fold.train]) == set(labels.codes)
        for row in np.flatnonzero(fold.test):
            neighbours = labels.times_s[fold.train & (labels.runs == labels.runs[row])]
            assert (np.abs(neighbours - labels.times_s[row]) > gap_s).all()
