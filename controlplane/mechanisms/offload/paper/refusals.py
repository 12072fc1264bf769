"""Adds `profitable` admission to a method of the thesis, which serves all whom it is given."""

from collections.abc import Callable

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.offload.exact.menu import Menu
from controlplane.mechanisms.offload.model.assignment import Assignment, Split
from controlplane.mechanisms.offload.model.placement import Room
from controlplane.mechanisms.offload.problem import Demand

Method = Callable[[Demand, Deadline], Assignment]

_RUN_SHARE = 0.5  # Each run's share of the time left. More leaves less for trying refusals.


def with_refusals(method: Method, demand: Demand, room: Room, deadline: Deadline) -> Assignment:
    """Runs the method again without each application that may cost more than it brings."""
    if not any(demand.optional):
        return method(demand, deadline)
    current = method(demand, deadline.share(_RUN_SHARE))
    best = _mended(demand, room, current)
    tried: set[int] = set()
    # The method may set a fee that drives every user away. This shows whom it was avoiding.
    lowest = demand.policy.min_fee
    alone = demand.revenue_by_application(lowest) - [
        Menu(demand, audience, lowest, room.free_for(app, 0)).floors(0.0)[0]
        for app, audience in enumerate(demand.audiences)
    ]
    while not deadline.expired():
        margins = _margins(demand, current)
        # Its edge servers can save the others no more than the cloud costs them.
        cloud_cost = demand.cloud_cost * sum(split.cloud_servers for split in current.splits)
        suspects = [
            app
            for app, margin in margins.items()
            if app not in tried and margin <= cloud_cost * bool(current.edge_servers[app])
        ]
        if not suspects:
            break
        app = min(suspects, key=lambda app: (margins[app], alone[app]))
        tried.add(app)
        found = method(demand.without(current.refused | {app}), deadline.share(_RUN_SHARE))
        if margins[app] <= 0 or found.profit > current.profit:
            current = found
        best = max(best, _mended(demand, room, found), key=lambda plan: plan.profit)
    # One that lost money only beside another, since refused, gets a second chance.
    for app in sorted(best.refused, key=lambda app: -alone[app]):
        if deadline.expired():
            break
        found = method(demand.without(best.refused - {app}), deadline.share(_RUN_SHARE))
        best = max(best, _mended(demand, room, found), key=lambda plan: plan.profit)
    return best


def _margins(demand: Demand, found: Assignment) -> dict[int, float]:
    """Revenue less server costs, for each admitted application that may be refused."""
    revenue = demand.revenue_by_application(found.fee).tolist()
    return {
        app: revenue[app]
        - (demand.edge_cost * split.edge_servers + demand.cloud_cost * split.cloud_servers)
        for app, split in enumerate(found.splits)
        if demand.optional[app] and app not in found.refused
    }


def _mended(demand: Demand, room: Room, found: Assignment) -> Assignment:
    """Refuses those that lose money, and admits any that gains on the servers left free."""
    refused = {app for app, margin in _margins(demand, found).items() if margin <= 0}
    refused |= found.refused
    splits = [
        Split.of_nobody(split.audience) if app in refused else split
        for app, split in enumerate(found.splits)
    ]
    revenue = demand.revenue_by_application(found.fee)
    used = sum(split.edge_servers for split in splits)
    for app in sorted(refused, key=lambda app: -revenue[app]):
        menu = Menu(demand, demand.audiences[app], found.fee, room.free_for(app, used))
        pick = menu.frontier.cost.argmin()
        if menu.frontier.cost[pick] < revenue[app]:
            splits[app] = menu.split(int(menu.frontier.source[pick]))
            used += splits[app].edge_servers
            refused.remove(app)
    return Assignment.of(demand.without(refused), found.fee, splits)
