import pytest

from controlplane.scenario.edits import assignment, scale_field, set_field


@pytest.fixture
def document():
    return {
        "policy": {"servers": 5, "prices": [1.0, 2.0]},
        "services": [{"id": "v1.2", "demand": {"a": 1.0, "b": 3.0}}, {"id": "b", "bid": {}}],
    }


def test_values_are_yaml():
    assert assignment("--set", "a[x.y].b=010,[1, 2],a=b") == (
        "a[x.y].b",
        ["010", ["1", "2"], "a=b"],
    )


def test_a_path_reaches_every_entry_that_has_it_or_the_one_named(document):
    set_field(document, "services.bid.budget", 2)
    set_field(document, "services[v1.2].priority", 1)
    first, second = document["services"]
    assert (first["priority"], "bid" in first) == (1, False)
    assert second == {"id": "b", "bid": {"budget": 2}}


def test_scaling_reaches_into_lists_and_mappings_and_keeps_counts_whole(document):
    scale_field(document, "policy", 1.4)
    scale_field(document, "services.demand", 2.0)
    assert document["policy"] == {"servers": 7, "prices": [1.4, 2.8]}
    assert document["services"][0]["demand"] == {"a": 2, "b": 6}
