import pytest

from tests.compute.backends import every_backend, plugged_in  # noqa: F401


@pytest.fixture
def card():
    with plugged_in() as card:
        yield card
