"""The methods that the market is compared with, and the reports on any plan."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.paper import fairness as fairness_module
from controlplane.mechanisms.market.paper.fairness import fairness
from edgemarket.internal.schema import InputError
from tests.mechanisms.market.markets import (
    AMPLE_S,
    MARKET,
    awkward,
    bid,
    generated,
    holdings,
    market,
    paper_example,
    prices,
    solved,
    value_of,
)

OTHERS = [method for method in MARKET.methods if method not in MARKET.live_methods]


def values(scenario, method):
    plan = solved(scenario, method)
    return np.array([value_of(s, plan.services[s.id].spot) for s in scenario.services])


def text(tables):
    return "\n".join(f"{table.title} {list(table.rows)}" for table in tables)


@pytest.mark.parametrize("method", OTHERS)
def test_other_methods_say_what_they_are(method):
    plan = solved(paper_example(), method)
    assert plan.status == "feasible"
    assert plan.document()["kind"] not in ("equilibrium", "cut-short")
    assert MARKET.tables(paper_example(), plan)[0].title == "Not the market equilibrium"


@pytest.mark.parametrize("method", [method for method in MARKET.methods if method != "auto"])
def test_every_method_is_valid_on_awkward_markets(method):
    for scenario in map(awkward, range(25)):
        services = tuple(service for service in scenario.services if not service.bid.private)
        scenario = scenario.model_copy(update={"services": services})
        assert MARKET.tables(scenario, solved(scenario, method, limit_s=0.05))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("proportional-sharing", [3, 16]),
        ("welfare", [10, 12]),
        ("budget-welfare", [0, 20]),
        ("max-min", [32 / 3, 32 / 3]),
    ],
)
def test_baselines_on_the_papers_example(method, expected):
    assert values(paper_example(), method) == pytest.approx(expected)


def test_baselines_refuse_private_bidders():
    with pytest.raises(InputError, match="some are private"):
        solved(market({"n": 1}, {"s": {"budget": 1, "private": True}}), "welfare")


def test_the_market_lies_between_the_efficient_and_the_equal():
    scenario = generated(4, 8)
    by = {method: values(scenario, method) for method in ("auto", "welfare", "max-min")}
    assert by["max-min"].sum() < by["auto"].sum() < by["welfare"].sum()
    assert by["welfare"].min() < by["auto"].min() < by["max-min"].min()


@pytest.mark.parametrize("reserve", [0, 2.5])
def test_best_response_is_a_nash_equilibrium_and_not_the_markets(reserve):
    nodes = {"x": 1, "y": {"vcpus": 1, "reserve_price": reserve}}
    scenario = market(nodes, {"a": bid(1, x=3, y=1), "b": bid(2, x=1, y=2)})
    plan = solved(scenario, "best-response")
    paid = {key: vcpus * prices(plan)[key[1]] for key, vcpus in holdings(plan).items()}
    for service, rival in zip(scenario.services, "ba", strict=True):

        def loss(on_x, service=service, rival=rival):
            on_y = service.bid.budget - on_x
            x = on_x / (on_x + paid.get((rival, "x"), 0))
            y = on_y / max(on_y + paid.get((rival, "y"), 0), reserve)
            return -value_of(service, {"x": x, "y": y})

        best = -minimize_scalar(loss, bounds=(0, service.bid.budget)).fun
        assert value_of(service, plan.services[service.id].spot) == pytest.approx(best, rel=1e-4)
    assert prices(plan) != pytest.approx(prices(solved(scenario)), rel=0.01)


@pytest.mark.parametrize("method", ["auto", "proportional-sharing", "max-min", "best-response"])
def test_the_fairness_report_matches_its_definitions(method):
    scenario = generated(7, 9, budget_ratio=5, ms_per_km=2)
    plan = solved(scenario, method)
    report = fairness(scenario, plan)
    total = sum(service.bid.budget for service in scenario.services)
    for service in scenario.services:
        own = value_of(service, plan.services[service.id].spot)
        liked = max(
            value_of(service, plan.services[other.id].spot) * service.bid.budget / other.bid.budget
            for other in scenario.services
        )
        everything = value_of(service, {node.id: node.vcpus for node in scenario.nodes})
        got = report[service.id]
        assert got.envy_freeness == pytest.approx(own / liked)
        assert got.proportionality == pytest.approx(own / everything)
        assert got.sharing_incentive == pytest.approx(own / everything * total / service.bid.budget)


def test_envy_is_left_out_only_where_it_would_take_quadratic_time(monkeypatch):
    monkeypatch.setattr(fairness_module, "_LEAST_WORK", 0)
    monkeypatch.setattr(fairness_module, "_WORK_PER_PAIR", 3)
    scenario = generated(100, 10, ms_per_km=1)
    sparse, even = solved(scenario), solved(scenario, "proportional-sharing")
    for plan in (sparse, even):
        assert [m.envy_freeness for m in fairness(scenario, plan).values()] == pytest.approx(
            [1] * 100
        )
    for index, bundle in enumerate(even.services.values()):
        bundle.spot.pop(f"node-{index % 10}", None)
    assert "too many mixed bundles" in text(MARKET.tables(scenario, even))


def test_a_nodes_price_is_explained():
    scenario = paper_example()
    tables = MARKET.explain_node(scenario, solved(scenario), "n3", Deadline(AMPLE_S))
    summary, buyers, next_in_line, changes = (table.rows for table in tables)
    assert "sold out" in summary[0][-1]
    assert buyers == [pytest.approx(("b", 1, 2, 8))]
    assert next_in_line == [pytest.approx(("a", 4, 0.8))]
    assert changes[1] == pytest.approx(("10% more vCPUs", 2 * 5 / 5.2, 1.1, 5))


@pytest.mark.parametrize(
    ("offer", "reason"),
    [
        (bid(1, n=5), "spends its whole budget"),
        (bid(9, max_value=1, n=5), "all the value that it can use"),
        (bid(9, n=0.5), "costs more than it is worth"),
        (bid(90, n=5), "just what they are worth"),
        (bid(0, n=5), "no budget"),
        (bid(1), "puts no value"),
        ({"budget": 1, "private": True, "spend": {"n": 1}}, "bids privately"),
    ],
)
def test_a_services_holding_is_explained(offer, reason):
    scenario = market({"n": {"vcpus": 2, "reserve_price": 1}}, {"s": offer}, "profit")
    assert reason in MARKET.explain_service(scenario, solved(scenario), "s")[0].rows[0][-1]


def test_explanations_cope_with_awkward_markets_and_name_an_unknown_id():
    for scenario in map(awkward, range(25)):
        plan = solved(scenario)
        assert all(MARKET.explain_service(scenario, plan, s.id) for s in scenario.services)
        for node in scenario.nodes[:2]:
            assert MARKET.explain_node(scenario, plan, node.id, Deadline(AMPLE_S))
    with pytest.raises(InputError, match="unknown node 'n11'; did you mean 'n1'"):
        MARKET.explain_node(paper_example(), solved(paper_example()), "n11", Deadline(1))
