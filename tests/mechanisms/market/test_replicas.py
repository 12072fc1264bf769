"""Whole replicas: rounding, what is billed, what is refused and why, and what verify rejects."""

import pytest

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.plan import MarketPlan
from edgemarket.internal.schema import InputError, parse
from tests.mechanisms.market.markets import (
    MARKET,
    bid,
    cache_and_web,
    generated,
    market,
    replica,
    solved,
    with_fields,
)


def gpu_market(gpus, **budgets):
    nodes = {"n": {"vcpus": 16, "resources": {"gpu": gpus}}}
    scenario = market(nodes, {name: bid(budget, n=1) for name, budget in budgets.items()})
    return with_fields(scenario, services=dict.fromkeys(budgets, replica(2, gpu=1)))


def counts(plan):
    return {name: sum(held.replicas.values()) for name, held in plan.services.items()}


def text(tables):
    return " | ".join(str(cell) for table in tables for row in table.rows for cell in row)


def test_the_largest_remainder_is_rounded_up_and_each_pays_for_what_it_can_use():
    scenario = gpu_market(3, a=1.3, b=1.6, c=0.1)
    plan = solved(scenario)
    assert counts(plan) == {"a": 1, "b": 2, "c": 0}
    outcome = MARKET.outcome(scenario, plan)
    assert [s.vcpus for s in outcome.services.values()] == pytest.approx([2, 3.2, 0])
    assert [outcome.payment(name) for name in "abc"] == pytest.approx([1, 1.6, 0])
    assert outcome.resource_use("n") == {"gpu": 1}
    assert not outcome.services["c"].allocations
    assert "too little gpu is left" in outcome.services["c"].reason


def test_a_running_replica_stays_until_a_rival_is_clearly_ahead():
    first = solved(gpu_market(1, a=0.55, b=0.45))
    assert counts(solved(gpu_market(1, a=0.45, b=0.55), previous=first)) == {"a": 1, "b": 0}
    assert counts(solved(gpu_market(1, a=0.3, b=0.7), previous=first)) == {"a": 0, "b": 1}


@pytest.mark.parametrize("seed", range(4))
def test_nothing_that_fits_is_left_rounded_down_and_spread_holds(seed):
    scenario = generated(80, 12, seed=seed, resources=True, spread_share=0.3)
    plan = solved(scenario)
    outcome, nodes = MARKET.outcome(scenario, plan), {node.id: node for node in scenario.nodes}
    for service in (s for s in scenario.services if s.bid.values):
        held, result = plan.services[service.id], outcome.services[service.id]
        assert len(result.allocations) >= service.spread or (result.reason and not result.vcpus)
        for node, vcpus in held.spot.items() if result.vcpus or service.spread == 1 else ():
            if vcpus > held.replicas.get(node, 0) * service.replica.vcpus * (1 + 1e-6):
                use, has = outcome.resource_use(node), nodes[node].resources
                needs = service.replica.resources.items()
                assert any(use[name] + each / has[name] > 1 for name, each in needs)


def test_replicas_of_vcpus_alone_work_with_every_method():
    scenario = market({"n": 5}, {"a": bid(1, n=1), "b": bid(1, n=1)})
    scenario = with_fields(scenario, services={"a": replica(1)})
    assert counts(solved(scenario)) == counts(solved(scenario, "max-min")) == {"a": 3, "b": 0}


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        (replica(1, gpu=1), "1 with too little gpu for one replica"),
        (replica(9, memory_gb=21), "too little vcpus and memory_gb for one replica"),
        ({"requires": {"arch": "amd64"}}, "1 with no label arch=amd64"),
        ({"min_nodes": 2}, "min_nodes is 2, but 1 of the nodes that it values can run it"),
    ],
)
def test_a_service_that_no_node_can_run_is_told_why(fields, reason):
    scenario = with_fields(cache_and_web(), services={"web": fields})
    plan = solved(scenario)
    assert plan.services["web"].spot == {}
    assert reason in MARKET.outcome(scenario, plan).services["web"].reason
    assert reason in text(MARKET.explain_service(scenario, plan, "web"))
    assert reason in text(MARKET.tables(scenario, plan))


def test_a_service_buys_only_nodes_with_its_labels():
    nodes = {name: {"vcpus": 1, "labels": {"arch": name}} for name in ("amd64", "arm64")}
    scenario = market(nodes, {"a": bid(1, amd64=1, arm64=9)})
    picky = with_fields(scenario, services={"a": {"requires": {"arch": "amd64"}}})
    assert solved(picky).services["a"].spot == pytest.approx({"amd64": 1})
    assert "lacks a label" in str(MARKET.verify(picky, solved(scenario)))


def test_a_private_bidder_cannot_ask_for_spread():
    scenario = market({"n": 1}, {"a": {"budget": 1, "private": True}})
    with pytest.raises(InputError, match=r"services\[0\]\.min_nodes: a private bidder"):
        with_fields(scenario, services={"a": {"min_nodes": 2}})


def test_explain_names_the_resource_that_sets_the_price():
    scenario = gpu_market(3, a=1, b=2)
    plan = solved(scenario)
    tables = {t.title: t for t in MARKET.explain_node(scenario, plan, "n", Deadline(60))}
    assert "sold out of gpu" in tables["Node n"].rows[0][-1]
    assert tables["Resources"].rows == [("n", "gpu", pytest.approx(1), 3, 3)]
    sold = {row[0]: row[2] for row in tables["What would move it"].rows}
    assert sold == pytest.approx({"nothing": 6, "10% more vCPUs": 6, "one more gpu": 8})
    assert MARKET.explain_service(scenario, plan, "a")[-1].rows[0][-1] == "gpu"


def altered(plan, part, name, **fields):
    document = plan.document()
    document[part][name] |= fields
    return parse(MarketPlan, document)


@pytest.mark.parametrize(
    ("part", "name", "fields", "fault"),
    [
        ("services", "cache", {"spot": {"n1": 4.5}}, "oversold: 22 of 20 memory_gb"),
        ("services", "cache", {"replicas": {"n1": 5}}, "take 24 of 20 memory_gb"),
        ("services", "cache", {"replicas": {"n1": 2}}, "has 2 replicas on node n1"),
        ("services", "cache", {"replicas": {}}, "has 0 replicas on node n1"),
        ("services", "cache", {"replicas": {"n2": 1}}, "replicas on unknown node n2"),
        ("services", "web", {"spot": {"n1": 3}}, "prices memory_gb but sells only 19 of 20"),
        ("nodes", "n1", {"resource_prices": {}}, "off its best bundle"),
        ("nodes", "n1", {"resource_prices": {"memory_gb": 0.3}}, "over its budget"),
        ("nodes", "n1", {"resource_prices": {"memory_gb": -1}}, "below 0"),
    ],
)
def test_verify_rejects(part, name, fields, fault):
    scenario = cache_and_web()
    assert fault in str(MARKET.verify(scenario, altered(solved(scenario), part, name, **fields)))


def test_verify_rejects_a_gpu_that_is_split_or_shared():
    scenario = gpu_market(1, a=2, b=1)
    plan = solved(scenario)
    with pytest.raises(InputError, match=r"services\.a\.replicas\.n"):
        altered(plan, "services", "a", replicas={"n": 0.5})
    shared = altered(plan, "services", "b", replicas={"n": 1})
    assert MARKET.verify(scenario, shared) == ["the replicas on node n take 2 of 1 gpu"]


def test_verify_rejects_a_plan_that_ignores_spread():
    scenario = market({"x": 1, "y": 1}, {"a": bid(1, x=9, y=1), "b": bid(1, y=1)})
    scenario = with_fields(scenario, services={"a": replica(0.5)})
    spread = with_fields(scenario, services={"a": {"min_nodes": 2}})
    faults = str(MARKET.verify(spread, solved(scenario)))
    assert "more than 1/2 of its value on node x" in faults
    assert "replicas on 1 of the 2 nodes" in faults
