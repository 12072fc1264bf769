"""From a scenario to a plan: the posted stage by the method asked for, and then the spot stage."""

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.linear import one_thread
from controlplane.mechanisms.pricing.exact.paper_methods import by_duality, by_kkt
from controlplane.mechanisms.pricing.exact.single_node import by_closed_form
from controlplane.mechanisms.pricing.plan import PricingPlan
from controlplane.mechanisms.pricing.posted.refusals import OUT_OF_TIME
from controlplane.mechanisms.pricing.posted.stability import Method, with_previous
from controlplane.mechanisms.pricing.posted.to_plan import to_plan
from controlplane.mechanisms.pricing.problem import Answer, build_problem, cloud_only
from controlplane.mechanisms.pricing.scenario import PricingScenario
from controlplane.mechanisms.pricing.search.stages import by_search
from controlplane.mechanisms.pricing.spot.clearing import add_spot
from controlplane.mechanisms.pricing.spot.spot_market import bidders
from controlplane.mechanisms.pricing.verify import verify
from controlplane.mechanisms.pricing.warm_up import after_warm_up
from edgemarket.internal.schema import InputError

_METHODS: dict[str, Method] = {
    "auto": by_search,
    "duality": by_duality,
    "kkt": by_kkt,
    "single-node": by_closed_form,
}
_POSTED_SHARE = 0.96  # Of the time. More searches longer, and leaves less for writing the plan.
_SPOT_SHARE = 0.12  # Taken from that if there are bids. More clears larger spot markets in time.


def solve(
    scenario: PricingScenario, method: str, deadline: Deadline, previous: PricingPlan | None
) -> PricingPlan:
    if method == "single-node" and len(scenario.nodes) != 1:
        raise InputError.of("method", f"single-node needs one node, not {len(scenario.nodes)}")
    deadline, digest = after_warm_up(deadline), scenario.digest()
    unchanged = previous and (previous.scenario_digest, previous.method) == (digest, method)
    if previous and unchanged and scenario.pricing.min_gain and not verify(scenario, previous):
        return previous.model_copy(update={"epoch": None})
    problem = build_problem(scenario)
    has_bids = any(service.bid for service in scenario.services)
    posted = deadline.share(_POSTED_SHARE - _SPOT_SHARE * has_bids)
    # The searches fill both cores themselves, and BLAS threads that spin beside them slow them.
    with one_thread():
        if not problem.placeable.any():
            answer = Answer(cloud_only(problem), 0.0, True)
        elif previous:
            answer = with_previous(_METHODS[method], problem, scenario.pricing, previous, posted)
        else:
            answer = _METHODS[method](problem, posted, None)
    plan = to_plan(scenario, answer, method, deadline.share(0.3 if has_bids else 0.8))
    plan = add_spot(scenario, plan, deadline, previous)
    final = _is_final(scenario, plan, previous)
    return plan.model_copy(update={"scenario_digest": digest if final else None})


def _is_final(scenario: PricingScenario, plan: PricingPlan, previous: PricingPlan | None) -> bool:
    """Whether the plan may stand: no price is on its way, and nobody was left out in a hurry."""
    if previous and scenario.pricing.max_price_change is not None:
        before = {name: node.price for name, node in previous.nodes.items()}
        if any(before.get(name) not in (None, node.price) for name, node in plan.nodes.items()):
            return False
    if plan.spot_cut_short or (plan.spot_profit is None and bidders(scenario, plan)):
        return False
    return not any(OUT_OF_TIME in (service.reason or "") for service in plan.services.values())
