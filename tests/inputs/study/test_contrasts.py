from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.contrasts import parse_contrast, resolve_contrasts


@pytest.mark.parametrize(
    ("expression", "conditions", "expected"),
    [
        ("left-right", ["left", "right"], [[1, -1]]),
        ("(a + b) / 2 - c", ["a", "b", "c"], [[0.5, 0.5, -1]]),
        ("-a + b*2 \u2212 .5*(c - a)", ["a", "b", "c"], [[-0.5, 2, -0.5]]),
        ("a; b; a - b;", ["a", "b"], [[1, 0], [0, 1]]),
        ("no-go-go", ["go", "no", "no-go"], [[-1, 0, 1]]),
        ("no - go", ["go", "no", "no-go"], [[-1, 1, 0]]),
        ("'no'-'go'", ["go", "no", "no-go"], [[-1, 1, 0]]),
        ("Left Hand - a/b", ["left hand", "a/b", "left"], [[1, -1, 0]]),
        ("<b>é + =SUM(A1)", ["<b>é", "=SUM(A1)"], [[1, 1]]),
        ("2*1 - 2/2", ["1", "2"], [[2, -0.5]]),
        ("2back - 0back", ["0back", "2back"], [[-1, 1]]),
    ],
)
def test_expressions(expression, conditions, expected):
    assert parse_contrast(expression, conditions).tolist() == expected


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("left - rigth", "Did you mean 'right'"),
        ("left - rest", "no condition 'rest'"),
        ("left - left", "no weight"),
        ("left + 1", "cannot be added"),
        ("left * right", "only by non-zero numbers"),
        ("left / 0", "only by non-zero numbers"),
        ("(left", "not closed"),
        ("2 left", "operator is missing"),
        ("1e999 * left", "too large"),
        ("", "missing"),
    ],
)
def test_mistakes_are_named(expression, words):
    with pytest.raises(UserError, match=words):
        resolve_contrasts({"name": expression}, ["left", "right"])


def test_by_default_each_condition_stands_against_baseline():
    contrasts = resolve_contrasts({}, ["a", "b-c"])
    assert {name: rows.tolist() for name, rows in contrasts.items()} == {
        "a": [[1, 0]],
        "b-c": [[0, 1]],
    }


@given(st.text(min_size=1).map(clean_name).filter(bool))
def test_any_name_is_a_contrast_of_itself(name):
    assert parse_contrast(name, [name]).tolist() == [[1]]


@given(st.text("ab2.e+-*/(); '", max_size=12))
def test_any_expression_gives_weights_or_a_message(expression):
    with suppress(UserError):
        rows = resolve_contrasts({"name": expression}, ["a", "b"])["name"]
        assert np.linalg.matrix_rank(rows) == len(rows)
