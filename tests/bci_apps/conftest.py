import pytest

from bci_apps.keyboard.words import common_words


@pytest.fixture(autouse=True)
def dummy_display(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")


@pytest.fixture(autouse=True)
def small_vocabulary(monkeypatch):
    """Indexing every word would take most of the time of a test that makes a keyboard."""
    monkeypatch.setattr(
        "bci_apps.keyboard.app.common_words", lambda language: common_words(language)[:1000]
    )
