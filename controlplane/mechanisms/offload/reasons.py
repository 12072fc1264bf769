"""Tells each refused application why, and which `base_fee` would be accepted.

The figure covers the application's cost in the cloud and on edge servers that nobody uses, with the
rest of the plan unchanged. It therefore raises profit, and says nothing of what others pay.
"""

import math
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.offload.exact.menu import Menu
from controlplane.mechanisms.offload.model.assignment import Assignment
from controlplane.mechanisms.offload.model.placement import Room
from controlplane.mechanisms.offload.problem import Demand
from edgemarket.internal.schema import MAX_AMOUNT

_MOST_TRIED = 24  # Base fees tried for one application. More may name a lower one, but is slower.
_GAIN = 1e-6  # The named fee clears the cost by this share, so that rounding cannot undo it.
_TOKEN_FEE = 1e-3  # What is asked of an application that costs nothing to serve.


def reasons(demand: Demand, room: Room, plan: Assignment, deadline: Deadline) -> dict[int, str]:
    if not plan.refused:
        return {}
    # Where the fee matters to nobody who is admitted, the pool would lower it for a newcomer.
    others = (own for app, own in enumerate(demand.audiences) if app not in plan.refused)
    fee = plan.fee if any(len(own.users) for own in others) else demand.policy.min_fee
    used = sum(plan.edge_servers)
    return {
        app: _Case(demand, app, fee, room.free_for(app, used)).reason(deadline)
        for app in sorted(plan.refused)
    }


class _Books(NamedTuple):
    """An application's accounts over the horizon, with the users who stay at some `base_fee`."""

    hours: float
    extra_fees: float
    cost: float

    @property
    def covering_fee(self) -> float:
        missing = self.cost * (1 + _GAIN) - self.extra_fees
        if not self.hours:
            return math.inf
        return max(0.0, missing / self.hours) if missing else _TOKEN_FEE


class _Case:
    def __init__(self, demand: Demand, app: int, fee: float, free_servers: int) -> None:
        self._demand, self._fee, self._free = demand, fee, free_servers
        self._takers = demand.takers(app, fee)
        self._app = self._takers.audience.application

    def reason(self, deadline: Deadline) -> str:
        if not len(self._takers.hours):
            return "it has no users, so it earns nothing; it is judged again when it has some"
        now, horizon = self._books(self._app.base_fee), self._demand.policy.horizon_hours
        paid = now.hours * self._app.base_fee + now.extra_fees
        why = f"at a fee of {self._fee:.4g}, none of its users would use it"
        if now.hours:
            why = (
                f"at a fee of {self._fee:.4g}, its users would pay {paid / horizon:.4g} an hour,"
                f" and the servers that are free for them would cost {now.cost / horizon:.4g}"
            )
        if paid > now.cost:
            return f"{why}; that would do, but the search ended before it found such a plan"
        if (accepted := self._accepted(deadline)) is not None:
            return f"{why}; a base_fee of {accepted:.12g} would be accepted"
        if now.covering_fee <= MAX_AMOUNT:
            needed = _rounded_up(now.covering_fee, 3)
            return f"{why}; it needs a base_fee of {needed:.12g}, which its users would not all pay"
        return f"{why}; no base_fee was found that covers its cost"

    def _books(self, base_fee: float) -> _Books:
        takers = self._takers
        stay = takers.top_base_fee >= base_fee
        offloaded_hours = float(takers.hours[stay & takers.offloads].sum())
        return _Books(
            float(takers.hours[stay].sum()),
            self._app.fee_multiplier * self._fee * offloaded_hours,
            Menu(self._demand, takers.audience, base_fee, self._free).floors(0.0)[0],
        )

    def _accepted(self, deadline: Deadline) -> float | None:
        """The lowest found. Users leave as the fee rises, which may cut the cost or the revenue."""
        tops = self._takers.top_base_fee
        tops = np.unique(tops[tops >= 0].clip(max=MAX_AMOUNT))
        tried = np.linspace(0, len(tops) - 1, min(len(tops), _MOST_TRIED)).round().astype(int)
        for at in tried.tolist():
            above = tops.item(at - 1) * (1 + _GAIN) + _GAIN if at else 0.0
            least = max(above, self._books(tops.item(at)).covering_fee)
            for digits in (3, 6, 9) if least < tops[at] else ():
                if (fee := _rounded_up(least, digits)) < tops[at] * (1 - 1e-9):
                    return fee
            if deadline.expired():
                break
        return None


def _rounded_up(amount: float, digits: int) -> float:
    return float(Context(digits, ROUND_CEILING).create_decimal(repr(amount)))
