"""A market plan as tables for people."""

from collections.abc import Iterable, Mapping

from controlplane.mechanisms.interface import Table
from controlplane.mechanisms.market.paper.fairness import Fairness, fairness
from controlplane.mechanisms.market.plan import CAVEATS, MarketPlan
from controlplane.mechanisms.market.scenario import MarketScenario
from controlplane.mechanisms.outcome import Outcome

_NODES_NAMED = 4


def tables(scenario: MarketScenario, plan: MarketPlan, outcome: Outcome) -> list[Table]:
    measures, columns = fairness(scenario, plan), ("measure", "worst", "fair from", "service")
    return [
        *caveat(plan),
        _nodes(outcome),
        _services(scenario, plan, outcome, measures),
        *([Table("Fairness", columns, _worst(scenario, measures))] if measures else []),
    ]


def figures(scenario: MarketScenario, plan: MarketPlan) -> dict[str, float | None]:
    measures = fairness(scenario, plan)
    declared = (s.id for s in scenario.services if s.id in measures and not s.bid.private)
    worst = _worst(scenario, measures) if measures else []
    return {"total_value": sum(measures[name].value for name in declared)} | {
        title.replace(" ", "_").replace("-", "_"): score for title, score, *_ in worst
    }


def caveat(plan: MarketPlan) -> list[Table]:
    """What a plan is, unless it is the equilibrium."""
    if plan.kind not in CAVEATS:
        return []
    return [
        Table("Not the market equilibrium", ("kind", "meaning"), [(plan.kind, CAVEATS[plan.kind])])
    ]


def _nodes(outcome: Outcome) -> Table:
    rows = [
        (
            name,
            node.spot_price,
            node.cost_per_vcpu,
            node.vcpus,
            outcome.sold_vcpus(name),
            len(outcome.tenants[name]),
        )
        for name, node in outcome.nodes.items()
    ]
    return Table("Nodes", ("node", "price", "reserve", "vCPUs", "sold", "buyers"), rows)


def _services(
    scenario: MarketScenario, plan: MarketPlan, outcome: Outcome, measures: Mapping[str, Fairness]
) -> Table:
    rows = []
    for service in scenario.services:
        name, bid = service.id, service.bid
        value = None if bid.private else measures[name].value if name in measures else 0.0
        rows.append(
            (name, bid.budget, outcome.payment(name), value, _holdings(plan.services[name].spot))
        )
    return Table("Services", ("service", "budget", "spends", "value", "vCPUs held"), rows)


def _holdings(spot: Mapping[str, float]) -> str:
    largest = sorted(spot, key=spot.__getitem__, reverse=True)
    named = ", ".join(f"{spot[node]:.4g} on {node}" for node in largest[:_NODES_NAMED])
    more = len(largest) - _NODES_NAMED
    return f"{named} and {more} more" if more > 0 else named or "none"


def _worst(
    scenario: MarketScenario, measures: Mapping[str, Fairness]
) -> list[tuple[str, float | None, float | None, str]]:
    """For each measure: its worst score, the score that is fair, and the service that has it."""
    budgets = {service.id: service.bid.budget for service in scenario.services}
    total = sum(budgets.values())

    def worst(
        title: str, scores: Iterable[float | None], fair_at: Iterable[float]
    ) -> tuple[str, float | None, float | None, str]:
        rows = list(zip(scores, fair_at, measures, strict=True))
        known = [(score, fair, name) for score, fair, name in rows if score is not None]
        if len(known) < len(rows):
            return title, None, None, "too many mixed bundles to compare"
        return title, *min(known, key=lambda row: round(row[0] / row[1], 9))

    each, ones = measures.values(), [1.0] * len(measures)
    shares = (budgets[name] / total for name in measures)
    return [
        worst("envy-freeness index", (m.envy_freeness for m in each), ones),
        worst("proportionality ratio", (m.proportionality for m in each), shares),
        worst("sharing incentive", (m.sharing_incentive for m in each), ones),
    ]
