import pytest

from benchmarks import false_positives


@pytest.mark.parametrize("a", [0.0, 0.3, 0.6])
@pytest.mark.parametrize(("design", "scans"), [("BLOCKS", 80), ("EVENTS", 80), ("BLOCKS", 240)])
@pytest.mark.slow
def test_false_positives_are_near_the_nominal_rate(backend, design, scans, a):
    events = getattr(false_positives, design)
    assert 0.7 < false_positives.false_positive_ratio(backend, events, scans, a) < 1.4
