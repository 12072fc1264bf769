"""What the verifier rejects."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controlplane.mechanisms.network.model.traffic import Traffic
from controlplane.mechanisms.registry import parse_plan
from tests.mechanisms.network.scenarios import NETWORK, planned, scenario

LINKS = {"ab": 80, "bc": 80, "ac": 0}
REQUESTS = [("a", 55), ("c", 20, ["A"])]
POOL = scenario(LINKS, REQUESTS, operator_latency_weight=0.1)


def handmade(share=0.68):
    def route(node, path, share):
        return {"node": node, "path": list(path), "price": 1.0, "share": share}

    return {
        "mechanism": "network",
        "method": "auto",
        "status": "feasible",
        "profit": 0.0,
        "bound": None,
        "nodes": {n: {"capacity_gbps": c} for n, c in (("A", 50), ("B", 30), ("C", 30))},
        "requests": {
            "r0": {
                "admitted": True,
                "routes": [route("A", "a", share), route("B", "ab", 1 - share)],
            },
            "r1": {"admitted": True, "routes": [route("C", "c", 1.0)]},
        },
    }


def faults(data, pool=POOL):
    return "\n".join(NETWORK.verify(pool, parse_plan(data)))


def with_true_profit(data, pool=POOL):
    traffic = Traffic(pool, parse_plan(data))
    return data | {"profit": traffic.revenue() - traffic.cost()}


def first_route(data, request="r0"):
    return data["requests"][request]["routes"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["nodes"].pop("B"), "node B is missing"),
        (lambda d: d["requests"].update(x=d["requests"]["r1"]), "request x is not in the scenario"),
        (lambda d: d["nodes"]["A"].update(capacity_gbps=55), "not one of its levels"),
        (lambda d: d["nodes"]["B"].update(capacity_gbps=0), "ends at a node that is off"),
        (lambda d: d["nodes"]["A"].update(capacity_gbps=30), "node A is overloaded"),
        (lambda d: first_route(d).update(node="Z"), "unknown node"),
        (lambda d: first_route(d).update(node="B", path=["a", "b"]), "two routes to one node"),
        (lambda d: first_route(d).update(price=1.01), "outside the policy's range"),
        (lambda d: first_route(d).update(share=0.5), "shares that add up to 0.82"),
        (lambda d: first_route(d).update(share=-0.1), "has a share of -0.1"),
        (lambda d: first_route(d).update(path=[]), "does not lead from a to a"),
        (lambda d: first_route(d).update(path=list("aba")), "has a loop"),
        (lambda d: first_route(d).update(node="C", path=list("ac")), "has no bandwidth"),
        (lambda d: first_route(d, "r1").update(node="A", path=list("cba")), "that it avoids"),
        (lambda d: d["requests"]["r1"].update(routes=[]), "shares that add up to 0"),
        (lambda d: d["requests"]["r1"].update(admitted=False), "refused but has routes"),
        (lambda d: d["requests"]["r1"].update(admitted=False, routes=[]), "without a reason"),
        (lambda d: d.update(profit=d["profit"] + 0.001), "profit is"),
        (lambda d: d.update(objective=d["profit"]), "objective is"),
        (lambda d: d.update(bound=d["profit"] - 0.01), "below the plan's own profit"),
        (lambda d: d.update(status="optimal"), "does not meet its bound"),
        (lambda d: d.update(status="optimal", bound=d["profit"] + 1), "does not meet its bound"),
        (lambda d: d.update(equilibrium=False), "`equilibrium` must be"),
        (lambda d: d.update(method="leader-optimal"), "`equilibrium` must be"),
    ],
)
def test_a_broken_plan_is_rejected(change, message):
    data = with_true_profit(handmade())
    assert message not in faults(data)
    change(data)
    assert message in faults(data)


def test_limits_of_the_scenario_are_checked():
    assert "over the budget" in faults(handmade(), scenario(LINKS, REQUESTS, budget_gbps=100))
    assert "link a → b is overloaded" in faults(handmade(), scenario(LINKS | {"ab": 15}, REQUESTS))
    small = [{"id": site.upper(), "site": site, "max_gbps": 40} for site in "abc"]
    assert "not one of its levels" in faults(handmade(), scenario(LINKS, REQUESTS, small))


def test_only_the_split_that_evens_out_marginal_delay_is_an_equilibrium():
    pool = scenario(LINKS, REQUESTS, link_weight=0)

    def verdict(local_gbps):
        return faults(with_true_profit(handmade(local_gbps / 55), pool), pool)

    assert verdict(37.5) == ""
    for local_gbps in (37.4, 37.6, 49.5):
        assert "not an equilibrium: request r0" in verdict(local_gbps)


def test_a_route_that_is_offered_but_unused_counts():
    data = with_true_profit(handmade())
    unused = {"node": "B", "path": ["c", "b"], "price": 0.1, "share": 0.0}
    data["requests"]["r1"]["routes"].append(unused)
    assert "not an equilibrium: request r1" in faults(data)


def test_the_leader_optimal_label_is_no_way_around_the_checks():
    label = {"method": "leader-optimal", "equilibrium": False}
    assert "not the operator's best split" in faults(with_true_profit(handmade()) | label)
    central = planned(POOL, "leader-optimal").document()
    assert faults(central) == ""
    assert "not an equilibrium" in faults(central | {"method": "auto", "equilibrium": True})
    first_route(central, "r1")["price"] = 0.5
    assert "charges max_price" in faults(central)
    assert "leader-optimal" not in NETWORK.live_methods


NUMBERS = st.sampled_from([-1e308, -1, 0, 5e-324, 0.32, 0.68, 1, 30, 50, 1e308])


@settings(max_examples=150)
@given(
    field=st.sampled_from(["share", "price"]),
    values=st.tuples(NUMBERS, NUMBERS, NUMBERS),
    path=st.one_of(st.just(["a"]), st.lists(st.sampled_from("abcz"), max_size=4)),
)
def test_nonsense_gets_messages_and_no_exception(field, values, path):
    data = handmade()
    first_route(data).update({field: values[0], "path": path})
    data["nodes"]["A"]["capacity_gbps"], data["profit"] = values[1:]
    assert faults(data)
