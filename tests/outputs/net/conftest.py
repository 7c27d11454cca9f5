import pytest

from rtfmri.outputs.net import service


@pytest.fixture(autouse=True)
def quick_service(monkeypatch):
    """Shorten the waits for a heartbeat, and for a service to close."""
    monkeypatch.setattr(service, "_HEARTBEAT_S", 0.05)
    monkeypatch.setattr(service, "_SHUTDOWN_GRACE_S", 0.05)


@pytest.fixture
def no_server_yet(monkeypatch):
    """For clients that are made while no server answers: they need not wait to find that out."""
    monkeypatch.setattr("rtfmri.outputs.net.client._FIRST_CONTACT_S", 0.01)
