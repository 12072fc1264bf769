import math

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.scenario.topology import delay_matrix
from controlplane.scenario.types import Scenario
from edgemarket.internal.schema import InputError, parse

SITES = "abcde"
QUARTER_KM = math.pi / 2 * 6371


def scenario(**fields):
    sites = [{"id": name} for name in SITES]
    return parse(Scenario, {"version": 1, "mechanism": "any", "sites": sites} | fields)


def links(*triples):
    return [{"a": a, "b": b, "delay_ms": ms} for a, b, ms in triples]


ENDS = st.sampled_from(SITES)


@given(st.lists(st.tuples(ENDS, ENDS, st.integers(0, 9)), min_size=1, max_size=8))
def test_delays_over_links_are_shortest_paths(triples):
    """With parallel links, loops, links of no delay and sites that are cut off."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(SITES)
    graph.add_weighted_edges_from(triples)
    shortest = dict(nx.all_pairs_dijkstra_path_length(graph))
    found = delay_matrix(scenario(links=links(*triples)), "edcba", "aac")
    assert found.tolist() == [[shortest[a].get(b, math.inf) for b in "aac"] for a in "edcba"]


def test_a_listed_delay_comes_first_and_holds_one_way():
    given = scenario(links=links(("a", "b", 2)), delays_ms={"a": {"a": 1, "b": 9}})
    assert delay_matrix(given, "ab", "abc").tolist() == [[1, 9, math.inf], [2, 0, math.inf]]


def test_distance_is_over_the_globe_and_only_without_links():
    positions = [(0, 135), (0, -135), (90, 0), (0, -45), (None, None)]
    sites = [
        {"id": s, "lat": lat, "lon": lon} for s, (lat, lon) in zip(SITES, positions, strict=True)
    ]
    (found,) = delay_matrix(scenario(sites=sites, ms_per_km=2), "a", SITES)
    assert found == pytest.approx([0, 2 * QUARTER_KM, 2 * QUARTER_KM, 4 * QUARTER_KM, math.inf])
    linked = scenario(sites=sites, ms_per_km=2, links=links(("a", "b", 3)))
    assert delay_matrix(linked, "a", "bc").tolist() == [[3, math.inf]]


def test_no_origins_give_an_empty_matrix():
    assert delay_matrix(scenario(), [], "ab").shape == (0, 2)


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({}, "sites"),
        ({"ms_per_km": 1}, "sites[0]"),
        ({"links": [{"a": "a", "b": "b"}]}, "links[0].delay_ms"),
    ],
)
def test_what_is_missing_for_delays_is_named(fields, field):
    assert next(scenario(**fields).delay_problems()).field == field


@pytest.mark.parametrize(
    "fields", [{"links": links(("a", "z", 1))}, {"delays_ms": {"a": {"z": 1}}}]
)
def test_delays_name_known_sites(fields):
    with pytest.raises(InputError, match="unknown site 'z'"):
        scenario(**fields)
