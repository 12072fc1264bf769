import pytest

from controlplane.mechanisms.pricing.search import stages


@pytest.fixture
def brief_search(monkeypatch):
    """Less work for the search, rather than less time, so that its result is still repeatable."""
    monkeypatch.setattr(stages, "_MOST_RESTARTS", 0)
    monkeypatch.setattr(stages, "_TRIALS_PER_NODE_SQUARED", 3)
    monkeypatch.setattr(stages, "_RUNS_WITHOUT_GAIN", 3)
