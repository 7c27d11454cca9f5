import pytest

from tests.support import mosaics


@pytest.fixture(scope="session")
def hand_files(hands):
    """The name and content of each mosaic of the `hands` run."""
    return mosaics(hands)
