import pytest

from controlplane.mechanisms.pricing import auto


@pytest.fixture
def brief_search(monkeypatch):
    """Less work for the search, rather than less time, so that its result is still repeatable."""
    monkeypatch.setattr(auto, "_MOST_RESTARTS", 0)
    monkeypatch.setattr(auto, "_TRIALS_PER_NODE_SQUARED", 3)
    monkeypatch.setattr(auto, "_RUNS_WITHOUT_GAIN", 3)
