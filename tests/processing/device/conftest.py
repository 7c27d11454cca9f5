import pytest


@pytest.fixture
def kernels_checked_once():
    """Here every start has its own check."""
