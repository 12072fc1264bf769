"""Turns confirmed time into money.

Time is confirmed by two successive reports of a node with no loss between them. A service is
charged for that time as far as both show its workload running, at the rates of the plans that were
in force meanwhile. What has accrued is written with the next epoch; a crash before then forgets it,
so nothing is ever charged twice.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from controlplane.mechanisms.outcome import Outcome
from controlplane.runtime.nodes.state import Running
from controlplane.scenario.types import CLOUD
from controlplane.store.ledger import MAX_MICROS, NODE, SERVICE, Account
from edgemarket.v1.agent_pb2 import DesiredState

MICROS_PER_HOURLY_SECOND = 1e6 / 3600


class _Rate(NamedTuple):
    vcpus: float
    charge: float
    cost: float


@dataclass(frozen=True)
class _Terms:
    """What one node earns and costs per hour, from a time on."""

    since: float = field(compare=False)
    sequence: int = 0
    fixed_cost: float = 0.0
    rates: Mapping[str, _Rate] = field(default_factory=dict)


@dataclass(slots=True)
class _Confirmation:
    time: float
    sequence: int
    running: Mapping[str, Running]


class Meter:
    def __init__(self) -> None:
        self._terms: dict[str, list[_Terms]] = {}
        self._confirmed: dict[str, _Confirmation] = {}
        self._direct_rates: dict[Account, float] = {}
        self._direct_since = 0.0
        self._accrued: dict[Account, float] = defaultdict(float)

    def put_in_force(
        self, outcome: Outcome, desired: Mapping[str, DesiredState], now: float
    ) -> None:
        self._accrue_direct(now)
        self._direct_rates = {
            Account(SERVICE, name): service.direct_charge
            for name, service in outcome.services.items()
            if service.direct_charge
        }
        if outcome.cloud_cost:
            self._direct_rates[Account(NODE, CLOUD)] = outcome.cloud_cost
        for node, state in desired.items():
            terms = _terms(outcome, node, state.sequence, now)
            history = self._terms.setdefault(node, [])
            if node not in self._confirmed:
                history[:] = [terms]
            elif terms not in history[-1:]:
                history.append(terms)

    def confirm(self, node: str, sequence: int, running: Mapping[str, Running], now: float) -> None:
        """A node has reported: bill the time since its last report."""
        last, history = self._confirmed.get(node), self._terms.get(node, [])
        if last is None:
            self._confirmed[node] = _Confirmation(now, sequence, running)
        else:
            end = now
            for terms in reversed(history):
                if (seconds := end - max(terms.since, last.time)) > 0:
                    self._accrue(node, terms, seconds, last, running, history[-1])
                end = terms.since
            last.time, last.sequence, last.running = now, sequence, running
        del history[:-1]

    def interrupt(self, node: str) -> None:
        """The time since the node's last report will never be confirmed."""
        self._confirmed.pop(node, None)

    def forget(self, node: str) -> None:
        self.interrupt(node)
        self._terms.pop(node, None)

    def confirmed_at(self, node: str) -> float:
        return self._confirmed[node].time if node in self._confirmed else -math.inf

    def due(self, now: float) -> dict[Account, int]:
        """The whole micro-units accrued. They stay due until `settle`; fractions carry over."""
        self._accrue_direct(now)
        return {
            account: min(int(micros), MAX_MICROS)
            for account, micros in self._accrued.items()
            if micros >= 1
        }

    def settle(self, written: Mapping[Account, int]) -> None:
        for account, micros in written.items():
            self._accrued[account] -= micros

    def _accrue_direct(self, now: float) -> None:
        for account, rate in self._direct_rates.items():
            self._accrued[account] += rate * (now - self._direct_since) * MICROS_PER_HOURLY_SECOND
        self._direct_since = now

    def _accrue(
        self,
        node: str,
        terms: _Terms,
        seconds: float,
        before: _Confirmation,
        after: Mapping[str, Running],
        newest: _Terms,
    ) -> None:
        micros = seconds * MICROS_PER_HOURLY_SECOND
        cost = terms.fixed_cost
        for service, rate in terms.rates.items():
            if not rate.vcpus:  # No workload, such as a route: the acknowledgement confirms it.
                share = float(before.sequence >= terms.sequence)
            elif service in before.running and (service in after or service not in newest.rates):
                share = min(1.0, before.running[service].vcpus / rate.vcpus)
            else:
                continue
            self._accrued[Account(SERVICE, service)] += share * rate.charge * micros
            cost += share * rate.cost
        if cost:
            self._accrued[Account(NODE, node)] += cost * micros


def _terms(outcome: Outcome, node: str, sequence: int, now: float) -> _Terms:
    planned = outcome.nodes.get(node)
    if planned is None or not planned.active:
        return _Terms(now)
    rates = {
        service: _Rate(held.vcpus, outcome.charge(node, held), outcome.running_cost(node, held))
        for service, held in outcome.tenants[node].items()
    }
    return _Terms(now, sequence, planned.fixed_cost, rates)
