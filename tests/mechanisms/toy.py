"""A whole mechanism in one file: every service gets an equal share of each node, at one rent."""

from controlplane.mechanisms.contents import Buyer, Node
from controlplane.mechanisms.interface import Mechanism, Plan, Table
from controlplane.mechanisms.outcome import (
    Allocation,
    Gauge,
    Measure,
    NodeOutcome,
    Outcome,
    ServiceOutcome,
)
from controlplane.mechanisms.registry import MECHANISMS
from controlplane.scenario.types import Scenario
from edgemarket.internal.schema import Amount, Model


class Policy(Model):
    rent: Amount = 0.5


class Desk(Node):
    vcpus: Amount
    fixed_cost: Amount = 0


class Lodger(Buyer):
    budget: Amount
    budget_fields = ("budget",)

    def problems_in(self, scenario, nodes):
        return iter(())


class Shared(Scenario):
    toy: Policy = Policy()
    nodes: tuple[Desk, ...]
    services: tuple[Lodger, ...]


class Shares(Plan):
    share: float


class Toy(Mechanism):
    name = "toy"
    methods = live_methods = ("auto",)
    scenario_type, plan_type, node_type, buyer_type = Shared, Shares, Desk, Lodger
    generator_type = Policy

    def load_solvers(self):
        pass

    def solve(self, scenario, method, deadline, previous):
        header = {"mechanism": self.name, "method": method, "status": "feasible", "bound": None}
        plan = Shares(**header, profit=0, share=1 / max(1, len(scenario.services)))
        return plan.model_copy(update={"profit": self.outcome(scenario, plan).profit})

    def verify(self, scenario, plan):
        return ["oversold"] if plan.share * len(scenario.services) > 1 else []

    def outcome(self, scenario, plan):
        rent = scenario.toy.rent
        held = {node.id: Allocation(plan.share * node.vcpus) for node in scenario.nodes}
        lodger = ServiceOutcome(True, allocations=held, measures=[Measure("Keys", {"front": 2})])
        return Outcome(
            {
                n.id: NodeOutcome(True, n.vcpus, rent, fixed_cost=n.fixed_cost)
                for n in scenario.nodes
            },
            {service.id: lodger for service in scenario.services},
            unit="desk",
            pool_prices={"House rent": rent},
            gauges=[Gauge("toy_share", "Each service's share.", (), {(): plan.share})],
        )

    def tables(self, scenario, plan):
        return [Table("Shares", ("share",), [(plan.share,)])]

    def explain_node(self, scenario, plan, *_):
        return self.tables(scenario, plan)

    explain_service = explain_node

    def generate(self, settings):
        nodes, services = [Desk(id="n1", vcpus=10)], [Lodger(id=n, budget=9) for n in "abcd"]
        return Shared(version=1, mechanism="toy", toy=settings, nodes=nodes, services=services)


MECHANISMS[Toy.name] = Toy()
