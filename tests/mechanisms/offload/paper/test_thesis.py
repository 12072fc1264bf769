"""The thesis's closed forms, heuristic and tabu search, and its model of the queues."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

from controlplane.mechanisms.offload.model.choice import slack_s
from controlplane.mechanisms.offload.paper import relaxed
from controlplane.mechanisms.offload.paper.heuristic import breakpoint_fees, orders
from controlplane.mechanisms.offload.problem import Demand
from tests.mechanisms.offload.scenarios import (
    application,
    document,
    generated,
    load,
    planned,
    small,
    user,
)

loads, slacks, times = st.floats(1, 500), st.floats(1.5, 8), st.floats(0.1, 1)


def fewest_servers(requests_per_s, service_s, limit_s):
    """By root finding: the servers whose mean response time is `limit_s`."""
    busy = requests_per_s * service_s
    return brentq(lambda n: service_s / (1 - busy / n) - limit_s, busy * (1 + 1e-12), 1e12)


@given(loads, slacks, times)
def test_one_side_alone_matches_a_numerical_solve(total, slack, service_s):
    expected = fewest_servers(total, service_s, slack)
    assert relaxed.servers_alone(total, slack, service_s) == pytest.approx(expected, rel=1e-8)


@given(loads, slacks, times, times, st.floats(0.05, 0.95))
def test_a_shared_application_matches_a_numerical_solve(total, slack, edge_s, cloud_s, share):
    edge_servers = share * fewest_servers(total, edge_s, slack)

    def cloud_servers(edge_load):
        at_edge_s = edge_s / (1 - edge_s * edge_load / edge_servers)
        left_s = (slack * total - edge_load * at_edge_s) / (total - edge_load)
        if left_s <= cloud_s * 1.000001:
            return 1e9 * (1 + edge_load)
        return fewest_servers(total - edge_load, cloud_s, left_s)

    limits = (0, min(total, edge_servers / edge_s))
    found = minimize_scalar(cloud_servers, bounds=limits, options={"xatol": 1e-10})
    edge_load, servers = relaxed.overflow(total, slack, edge_s, cloud_s, edge_servers)
    assert (edge_load, servers) == pytest.approx((found.x, found.fun), rel=1e-5)


def test_the_breakpoints_are_where_a_user_changes_or_drops_out_and_the_highest_fee():
    # Energy costs it 3.6 an hour locally and 1.8 offloaded, each weighted by a half.
    one = user("u", fee_weight=0.5, memory_mb=2, local_power_w=2, energy_price_per_kwh=0.5)
    fees = breakpoint_fees(Demand(load(document([application()], [one]))))
    assert fees == pytest.approx([1.8, 16.2, 20])


@pytest.mark.parametrize("depth", [1, 2, 5, 9])
def test_the_shortened_list_has_one_order_for_each_beginning(depth):
    listed = list(orders(5, depth))
    assert all(sorted(order) == [0, 1, 2, 3, 4] for order in listed)
    assert len(listed) == len({tuple(o[:depth]) for o in listed}) == math.perm(5, min(depth, 5))


@pytest.mark.parametrize("method", ["heuristic", "heuristic-all-orders"])
def test_the_heuristic_is_near_the_optimum_on_the_thesis_settings(method):
    for seed in range(5):
        scenario = generated(users=300, applications=4, seed=seed)
        plan = planned(scenario, method)
        assert (plan.status, plan.bound) == ("feasible", None)
        assert plan.profit > 0.97 * planned(scenario).profit


@pytest.mark.parametrize("method", ["tabu", "tabu-random"])
def test_tabu_search_never_loses_and_sometimes_gains(method):
    scenarios = [load(small(seed, most_users=60)) for seed in range(15)]
    gains = [planned(s, method).profit - planned(s, "heuristic").profit for s in scenarios]
    assert min(gains) >= 0
    assert max(gains) > 0.1


def simulated_response_s(rng, requests_per_s, servers, service_s, requests=1_500_000):
    """Poisson requests go to servers at random, and each serves its own in arrival order."""
    arrivals = rng.exponential(1 / requests_per_s, requests).cumsum()
    server, total_s = rng.integers(servers, size=requests), 0.0
    for index in range(servers):
        arrived = arrivals[server == index]
        work = rng.exponential(service_s, len(arrived))
        done = work.cumsum()
        left = done + np.maximum.accumulate(arrived - (done - work))
        total_s += (left - arrived).sum()
    return total_s / requests


def test_a_simulation_confirms_the_predicted_response_times():
    scenario = generated(users=40, applications=2, cloud_server_cost=0.6)
    plan, rng, sides = planned(scenario), np.random.default_rng(0), set()
    for app in scenario.applications:
        s = plan.applications[app.id]
        for side, servers, service_s, predicted_s in (
            ("edge", s.edge_servers, app.edge_time_s, s.edge_response_s),
            ("cloud", s.cloud_servers, app.cloud_time_s, s.cloud_response_s),
        ):
            group = [
                u for u in scenario.users if (u.application, plan.users[u.id]) == (app.id, side)
            ]
            if group:
                rate = len(group) * app.requests_per_s
                mean_s = simulated_response_s(rng, rate, servers, service_s)
                assert mean_s == pytest.approx(predicted_s, rel=0.05)
                assert predicted_s <= min(slack_s(one, app) for one in group)
                sides.add(side)
    assert sides == {"edge", "cloud"}
