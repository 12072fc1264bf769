"""Generated scenarios follow the paper's tables, or a real network's demands."""

import networkx as nx
import pytest
import topohub

from controlplane.mechanisms.registry import parse_scenario
from edgemarket.internal.schema import InputError
from tests.mechanisms.network.scenarios import admitted, generated, planned


@pytest.mark.parametrize(
    ("nodes", "links", "requests"),
    [
        (1, 0, 1),
        (5, 5, 3),
        (10, 20, 4),
        (30, 35, 6),
        (50, 50, 10),
        (100, 150, 20),
        (1000, 1500, 200),
    ],
)
def test_sizes_and_ranges_are_the_papers(nodes, links, requests):
    made = generated(nodes=nodes, scale=2)
    graph = nx.Graph((link.a, link.b) for link in made.links)
    graph.add_nodes_from(site.id for site in made.sites)
    assert (len(graph), graph.number_of_edges(), len(made.nodes)) == (nodes, links, nodes)
    assert nx.is_connected(graph)
    assert len({request.site for request in made.requests}) == requests
    assert all(55 < request.rate_gbps < 115 for request in made.requests)
    assert all(50 <= link.bandwidth_gbps <= 100 for link in made.links)
    assert parse_scenario(made.document()).document() == made.document()


def test_the_seed_decides_the_scenario():
    assert generated(seed=4) == generated(seed=4) != generated(seed=5)


def test_a_real_topology_keeps_the_ratios_of_its_demands():
    graph = topohub.get("sndlib/polska")
    demands = graph["graph"]["demands"]
    totals = {
        node["name"]: sum(demands.get(node["id"], {}).values())
        + sum(row.get(node["id"], 0) for row in demands.values())
        for node in graph["nodes"]
    }
    made = generated(topology="sndlib/polska", requests=12, scale=0.5)
    factor = 0.5 * 42.5 * 12 / sum(totals.values())
    rates = {request.site: request.rate_gbps for request in made.requests}
    assert rates == pytest.approx(
        {site: factor * total for site, total in totals.items()}, rel=1e-4
    )
    assert len(admitted(planned(made, "alternating"))) == 12


def test_a_topology_without_demands_gets_random_ones():
    assert len(generated(topology="topozoo/Abilene", requests=4).requests) == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nodes": 5, "links": 3}, "take 4 to 10 links"),
        ({"topology": "sndlib/polska", "requests": 13}, "12 sites only"),
        ({"topology": "sndlib/nowhere"}, "topohub has no"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        generated(**settings)
