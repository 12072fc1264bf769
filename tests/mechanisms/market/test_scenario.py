"""Bids, values derived from queueing figures, and the generator."""

import pytest

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.market.model.valuation import service_values
from edgemarket.internal.schema import InputError, parse
from tests.mechanisms.market.markets import MARKET, bid, generated, market, prices, solved

QUEUE = {"site": "home", "revenue_per_request": 1e-5, "max_delay_ms": 20, "requests_per_s": 150}
SITES = [{"id": name} for name in ("home", "near", "far")]


def queueing_market(near_ms=10, nodes=None, **queue):
    return market(
        nodes or {site["id"]: {"vcpus": 1, "site": site["id"]} for site in SITES},
        {"s": {"budget": 3, "queueing": QUEUE | queue}},
        sites=SITES,
        delays_ms={"home": {"near": near_ms, "far": 20}},
    )


def test_values_follow_from_queueing_figures_and_delays():
    (values,) = service_values(queueing_market())
    assert values == pytest.approx({"home": 0.036 * (150 - 50), "near": 0.036 * (150 - 100)})
    (values,) = service_values(queueing_market(node_requests_per_s={"home": 40, "near": 300}))
    assert values == pytest.approx({"near": 0.036 * 200})


def test_prices_follow_the_delays():
    assert prices(solved(queueing_market())) == pytest.approx({"home": 2, "near": 1, "far": 0})
    assert prices(solved(queueing_market(15))) == pytest.approx({"home": 3, "near": 0, "far": 0})


def test_a_node_without_a_site_is_refused_in_a_file_and_worthless_in_a_pool():
    with pytest.raises(InputError, match=r"nodes\[0\].site: is required when a bid has queueing"):
        queueing_market(nodes={"n": 1})
    scenario = queueing_market()
    nodes = (scenario.nodes[0].model_copy(update={"site": None}), *scenario.nodes[1:])
    live = MARKET.assemble(scenario, Contents(nodes, scenario.services))
    assert prices(solved(live))["home"] == 0
    assert parse(MARKET.scenario_type, live.document()) == live


@pytest.mark.parametrize(
    ("offer", "message"),
    [
        (bid(1, gone=1), "bid.values: unknown node 'gone'"),
        (bid(1, n=1) | {"private": True}, "bid.private: cannot be combined with values"),
        (bid(1, n=1) | {"queueing": QUEUE}, "bid.queueing: cannot be combined with values"),
        (bid(1) | {"queueing": QUEUE | {"site": "moon"}}, "bid.queueing.site: unknown site"),
        (bid(1) | {"queueing": QUEUE}, "bid.queueing: needs the delays"),
        (bid(1) | {"spend": {"n": 1}}, "bid.spend: is only for private bidders"),
        (bid(1) | {"private": True, "spend": {"n": 2}}, "bid.spend: sums to 2.0, over the budget"),
        (bid(1, max_value=1) | {"private": True}, "bid.max_value: a private bidder keeps"),
    ],
)
def test_a_bad_bid_is_refused_by_field(offer, message):
    with pytest.raises(InputError, match=rf"services\[0\].{message}"):
        market({"n": {"vcpus": 1, "site": "home"}}, {"s": offer}, sites=SITES)


def test_a_bid_forgets_the_nodes_that_are_away():
    (service,) = queueing_market(node_requests_per_s={"home": 1, "near": 2}).services
    assert service.limited_to({"near"}).bid.queueing.node_requests_per_s == {"near": 2}
    private = {"budget": 2, "private": True, "spend": {"a": 1, "b": 1}}
    (service,) = market({"a": 1, "b": 1}, {"s": private}).services
    assert service.limited_to({"b"}).bid.spend == {"b": 1}


def test_the_generator_follows_the_papers_settings():
    scenario = generated(30, 20, queueing=True)
    assert scenario == generated(30, 20, queueing=True) != generated(30, 20, queueing=True, seed=1)
    assert all(10 <= node.vcpus <= 20 for node in scenario.nodes)
    assert sum(service.bid.budget for service in scenario.services) == pytest.approx(1)
    for queue in (service.bid.queueing for service in scenario.services):
        assert 15 <= queue.max_delay_ms <= 25
        assert 2e-5 <= queue.revenue_per_request <= 3e-5
        assert all(80 <= rate <= 240 for rate in queue.node_requests_per_s.values())
    assert prices(solved(scenario)) == prices(solved(generated(30, 20)))
