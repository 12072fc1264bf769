"""From a plan to each node's desired state.

Where a node has room, a workload that the plan moves or shrinks keeps its old size until its
successors are ready and clients have had time to switch.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from controlplane.mechanisms.outcome import Allocation, Outcome
from controlplane.runtime.billing.allowance import Allowance
from controlplane.runtime.config import PoolConfig
from controlplane.runtime.nodes.state import LiveNode
from controlplane.runtime.orders.order import Order
from edgemarket.v1.agent_pb2 import Assignment, DesiredState

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Step:
    """What an epoch changes. It takes effect once it is committed."""

    outcome: Outcome
    orders: Mapping[str, Order]
    changed: Mapping[str, DesiredState]
    overlaps: Mapping[str, float]
    """For each service that holds more than the plan gives it, when that must end."""
    handover_prices: Mapping[str, Mapping[str, float]]
    """By node and service: what a vCPU beyond the plan's costs, where it is no longer free."""


class Rollout:
    def __init__(self, config: PoolConfig, live_nodes: Mapping[str, LiveNode]) -> None:
        self._patience, self._least_vcpus = config.patience, config.terms.least_vcpus
        self._prices: dict[tuple[str, str], float] = {}
        self._nodes = live_nodes
        self.desired: dict[str, DesiredState] = {}
        self.outcome: Outcome | None = None
        """What the desired states were last worked out from, with `_orders`."""
        self._orders: Mapping[str, Order] = {}
        self._overlaps: dict[str, float] = {}

    def prepare(
        self, epoch: int, outcome: Outcome, orders: Mapping[str, Order], free: Allowance, now: float
    ) -> Step:
        changed: dict[str, DesiredState] = {}
        overlaps: dict[str, float] = {}
        prices: dict[str, dict[str, float]] = {}
        spare_budgets: dict[str, float] = {}
        repeats = outcome is self.outcome and orders == self._orders and not self._overlaps
        for node, live in self._nodes.items():
            old = self.desired.get(node) or DesiredState()
            # An agent can be ahead of a controller that was restored from a backup.
            applied = live.report.applied_sequence if live.report else 0
            needs_number = not old.sequence or applied > old.sequence
            if repeats and not needs_number:
                continue
            planned = outcome.nodes.get(node)
            assignments = {
                service: _assignment(service, held, orders[service])
                for service, held in outcome.tenants.get(node, {}).items()
                if held.vcpus > 0
            }
            if live.usable:
                kept = self._overlap(assignments, old, live.facts.vcpus, outcome, now)
                overlaps |= kept
                for service in (name for name in kept if free.left_s(name, now) <= 0):
                    budget = sum(orders[service].buyer.budgets().values())
                    spare = spare_budgets.get(service, max(0, budget - outcome.payment(service)))
                    held = outcome.services[service].allocations.get(node, Allocation())
                    wanted = assignments[service].vcpus - held.vcpus
                    price = self._prices.get((service, node), 0.0)
                    paid = min(spare, wanted * price)
                    extra = max(paid / price if price else 0.0, min(wanted, self._least_vcpus))
                    assignments[service].vcpus = held.vcpus + extra
                    prices.setdefault(node, {})[service] = paid / extra if extra else 0.0
                    spare_budgets[service] = spare - paid
            state = DesiredState(
                sequence=old.sequence,
                epoch=old.epoch,
                active=bool(planned and planned.active),
                assignments=[assignments[service] for service in sorted(assignments)],
                **(planned.details if planned else {}),
            )
            if needs_number or state != old:
                state.sequence, state.epoch = max(epoch, old.sequence + 1, applied + 1), epoch
                changed[node] = state
        return Step(outcome, orders, changed, overlaps, prices)

    def adopt(self, step: Step) -> None:
        self._prices = {k: v for k, v in self._prices.items() if k[0] in step.overlaps} | {
            (service, node): step.outcome.charge(node, held) / held.vcpus
            for node, tenants in step.outcome.tenants.items()
            for service, held in tenants.items()
            if held.vcpus
        }
        self.outcome, self._orders = step.outcome, step.orders
        self.desired |= step.changed
        self._overlaps = dict(step.overlaps)

    def overlap_has_ended(self, outcome: Outcome, now: float) -> bool:
        """Whether an epoch is due, to stop what was kept running for a handover."""
        for service, until in self._overlaps.items():
            if not self._awaits_start(service, outcome):
                self._overlaps[service] = min(until, now + self._patience.drain_s)
        return any(until <= now for until in self._overlaps.values())

    def is_acknowledged(self, node: str) -> bool:
        report, state = self._nodes[node].report, self.desired.get(node)
        return bool(report and state and report.applied_sequence == state.sequence)

    def assignment(self, node: str, service: str) -> Assignment | None:
        assignments = self.desired[node].assignments if node in self.desired else ()
        return next((a for a in assignments if a.service == service), None)

    def _overlap(
        self,
        assignments: dict[str, Assignment],
        old: DesiredState,
        capacity: float,
        outcome: Outcome,
        now: float,
    ) -> dict[str, float]:
        """Put back in `assignments` those of the old ones that should stay for now."""
        kept = {}
        spare = capacity * (1 + _ROUNDING) - sum(a.vcpus for a in assignments.values())
        for before in old.assignments:
            service = before.service
            after = assignments.get(service)
            surplus = before.vcpus - (after.vcpus if after else 0.0)
            stays = service in outcome.services and outcome.services[service].admitted
            if not (stays and before.HasField("workload") and 0 < surplus <= spare):
                continue
            waiting = self._awaits_start(service, outcome)
            if after and not waiting:
                continue
            longest_s = self._patience.drain_timeout_s if waiting else self._patience.drain_s
            until = self._overlaps.get(service, now + longest_s)
            if now < until:
                assignments[service] = held = Assignment()
                held.CopyFrom(before)
                held.draining = after is None
                spare -= surplus
                kept[service] = until
        return kept

    def _awaits_start(self, service: str, outcome: Outcome) -> bool:
        return any(
            held.vcpus > 0 and node in self._nodes and service not in self._nodes[node].running
            for node, held in outcome.services[service].allocations.items()
        )


def _assignment(service: str, held: Allocation, order: Order) -> Assignment:
    assignment = Assignment(service=service, vcpus=held.vcpus, replicas=held.replicas)
    if order.workload:
        assignment.workload.image = order.workload.image
        assignment.workload.command = order.workload.command
        assignment.workload.port = order.workload.port
    return assignment
