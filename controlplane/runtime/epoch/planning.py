"""What epochs and quotes share: the plan in force, rounds with private bidders, and the job."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from controlplane.mechanisms.admission import Applicant
from controlplane.mechanisms.outcome import Outcome
from controlplane.mechanisms.registry import MECHANISMS
from controlplane.runtime.config import PoolConfig
from controlplane.runtime.epoch.snapshot import Snapshot
from controlplane.runtime.orders.bidders import Bidders
from controlplane.runtime.solving.jobs import Job, Solution
from controlplane.scenario.types import Scenario
from controlplane.store.history import Epoch

BIDDING_SHARE = 0.6
"""Of the time limit, the most that rounds with private bidders may take."""


@dataclass(frozen=True)
class InForce:
    epoch: Epoch
    scenario: Scenario
    solution: Solution
    posted: Mapping[str, float] = field(default_factory=dict)
    """The prices that hold from this epoch on, with any that its plan was the first to set."""

    @property
    def outcome(self) -> Outcome:
        return self.solution.outcome

    def answers(self, scenario: Scenario) -> bool:
        """Whether this is a plan for that scenario too."""
        return scenario in (self.scenario, self._once_admitted)

    @cached_property
    def _once_admitted(self) -> Scenario:
        """The plan stands when those it admits become incumbents, and its prices are held."""
        mechanism, services = MECHANISMS[self.scenario.mechanism], self.outcome.services
        buyers = tuple(
            buyer.model_copy(update={"incumbent": True})
            if isinstance(buyer, Applicant) and buyer.seeks_a_place and services[buyer.id].admitted
            else buyer
            for buyer in mechanism.buyers(self.scenario)
        )
        scenario = self.scenario.model_copy(update={mechanism.buyer_field: buyers})
        return mechanism.with_prices(scenario, self.posted) if self.posted else scenario


def job(config: PoolConfig, scenario: Scenario, last: InForce | None) -> Job:
    return Job(
        scenario,
        config.method,
        config.time_limit_s,
        config.patience.solver_grace_s,
        last.solution.plan if last else None,
        f"{config.method} {config.time_limit_s:g}",
        config.terms.least_vcpus,
    )


def bidding_s(config: PoolConfig) -> float:
    return BIDDING_SHARE * min(config.time_limit_s, config.epoch_s)


async def with_private_bids(
    config: PoolConfig, snapshot: Snapshot, last: InForce | None, bidders: Bidders
) -> Snapshot:
    """Private bidders that are not among `bidders` keep the bids in force."""
    if not any(order.buyer.bids_privately for order in snapshot.orders.values()):
        return snapshot
    before = (last.scenario, last.solution.plan) if last else (None, None)
    open_rounds = partial(config.mechanism.rounds, snapshot.scenario, *before)
    return replace(snapshot, scenario=await bidders.negotiate(open_rounds, bidding_s(config)))
