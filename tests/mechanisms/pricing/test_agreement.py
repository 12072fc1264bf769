"""The methods against each other and against brute force, on small random scenarios."""

import numpy as np
import pytest
from hypothesis import given, settings

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.pricing.bound.relaxation import Relaxation
from controlplane.mechanisms.pricing.build_problem import build_problem
from controlplane.mechanisms.pricing.scenario import PriceRange
from tests.mechanisms.pricing import brute_force
from tests.mechanisms.pricing.builders import (
    AMPLE_S,
    admissions,
    admitted,
    generated,
    in_currency,
    planned,
    small_pools,
    with_policy,
)


def optimum(pool, method):
    plan = planned(pool, method)
    assert plan.status == "optimal"
    return admissions(pool, admitted(plan)), plan.profit


def same(one, other):
    return one[0] == other[0] and one[1] == pytest.approx(other[1], rel=1e-5, abs=1e-5)


def at_least(one, other):
    return one > other or same(one, other)


@settings(max_examples=20)
@given(small_pools())
def test_all_methods_match_brute_force_without_quotas(pool):
    truth = brute_force.optimum(pool)
    for method in ("auto", "duality", "kkt"):
        assert same(optimum(pool, method), truth), method


@settings(max_examples=30)
@given(small_pools(quotas=True))
def test_auto_matches_kkt_with_quotas_and_quotas_never_hurt(pool):
    best = optimum(pool, "kkt")
    assert same(optimum(pool, "auto"), best)
    whole_nodes = optimum(with_policy(pool, quotas=False), "auto")
    by_duality = planned(pool, "duality")
    in_turn = (admissions(pool, admitted(by_duality)), by_duality.profit)
    assert at_least(best, in_turn)
    assert at_least(in_turn, whole_nodes)


@pytest.mark.parametrize("quotas", [False, True])
def test_the_closed_form_matches_on_one_node(quotas):
    @settings(max_examples=25)
    @given(small_pools(nodes=1, quotas=quotas))
    def check(pool):
        closed = optimum(pool, "single-node")
        assert same(closed, optimum(pool, "kkt"))
        assert same(closed, optimum(pool, "auto"))

    check()


@pytest.mark.parametrize("quotas", [False, True])
def test_dynamic_beats_flat_beats_average(quotas):
    @settings(max_examples=6)
    @given(small_pools(quotas=quotas, menus=([1, 2, 3], [0.5, 1.5, 2.5])))
    def check(pool):
        dynamic, flat, average = (
            optimum(with_policy(pool, scheme=scheme), "auto")
            for scheme in ("dynamic", "flat", "average")
        )
        assert at_least(dynamic, flat)
        assert at_least(flat, average)
        assert same(flat, optimum(with_policy(pool, scheme="flat"), "kkt"))

    check()


@settings(max_examples=10)
@given(small_pools())
def test_binary_expansion_matches_the_same_prices_as_a_menu(pool):
    ranged = with_policy(pool, prices=None, price_range=PriceRange(min=0.5, max=3.5, bits=2))
    listed = optimum(with_policy(pool, prices=(0.5, 1.5, 2.5, 3.5)), "auto")
    for method in ("auto", "duality", "kkt"):
        assert same(optimum(ranged, method), listed), method


def assert_only_money_changes(pool, method):
    base = planned(pool, method)
    for factor in (1e-3, 1e3):
        scaled = planned(in_currency(pool, factor), method)
        assert scaled.profit == pytest.approx(base.profit * factor, rel=1e-9, abs=1e-12)
        assert scaled.status == base.status
        for name, entry in base.nodes.items():
            assert scaled.nodes[name].price == pytest.approx(entry.price and entry.price * factor)
        for name, entry in base.services.items():
            other = scaled.services[name]
            assert (other.admitted, other.offers, other.flows) == (
                entry.admitted,
                entry.offers,
                entry.flows,
            )


@pytest.mark.parametrize(
    ("method", "quotas"), [("auto", True), ("auto", False), ("kkt", True), ("duality", False)]
)
def test_scaling_money_scales_the_profit_and_nothing_else(method, quotas):
    @settings(max_examples=3)
    @given(small_pools(quotas=quotas))
    def check(pool):
        assert_only_money_changes(pool, method)

    check()


@pytest.mark.usefixtures("brief_search")
def test_the_search_too_is_repeatable_in_any_currency():
    assert_only_money_changes(generated(sites=50, nodes=7, services=9, binding=0.3), "auto")


def relaxed_bound(pool):
    problem = build_problem(pool)
    relaxation = Relaxation(problem, np.ones(len(problem.services), dtype=bool))
    relaxation.sketch(Deadline(AMPLE_S))
    relaxation.tighten(Deadline(AMPLE_S))
    return relaxation.bound * problem.money_unit


@settings(max_examples=15)
@given(small_pools(quotas=True))
def test_the_relaxation_bounds_the_optimum(pool):
    assert relaxed_bound(pool) >= optimum(pool, "kkt")[1] - 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_is_close_on_the_papers_settings(seed):
    pool = generated(sites=4, nodes=3, services=3, seed=seed)
    best = optimum(pool, "kkt")[1]
    assert best - 1e-6 <= relaxed_bound(pool) <= 1.25 * best
