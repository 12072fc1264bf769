"""The compiled inner loop of the search with quotas.

A quota that binds acts on a service like a higher price. So give each service a *shadow price*, at
or above the posted one, on each node that it is placed on, and let every site take what is cheapest
at those prices. Whatever they buy, published as quotas, is then a best response. The search moves
shadow prices, and never has to solve a service's program.

A site that has to meet a delay limit and prefers the cloud buys only the share that meets it.
"""

import math
from typing import cast

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices, Mask
from controlplane.mechanisms.pricing.compiled import kernel, step

# Plain integers would compile each function that receives one a second time, for that value.
CLOUD, _TOP = cast(int, np.intp(-1)), cast(int, np.intp(0))
NO_WAY = -1e3
"""The saving of a site that is left to a cloud too slow for it."""

# The layers of `arcs`, by node and site.
SAVED_MS, JITTER = range(2)
# The layers of `sites`, by service and site. The target is a node's index, or CLOUD.
TARGET, SAVING, VCPUS, DEMAND, NEEDED_MS = range(5)
# The layers of `pairs`, by service and node. Prices are counted from the cloud's.
SHADOW, BOUGHT, SITE_COUNT, PLACEMENT_COST = range(4)
# The rows of `nodes`. A firm load is that of dependent services, whose quotas cannot be cut.
# A node that is off has no free storage at all.
LOAD, FIRM_LOAD, FREE_GB, PREMIUM, MARGIN, CAPACITY, TOLL, STIFFNESS = range(8)
# The rows of `services`. The spend is counted from the cost of the cloud.
SPEND, SPARE_BUDGET, DELAY_PENALTY, SIZE_GB, DEPENDENT, FINE = range(6)
# The rows of `work`: a heap of the prices at which sites move, and the moves to undo.
_HEAP_PRICE, _HEAP_SITE, _SITE, _TARGET, _VCPUS, _PLACED = range(6)
WORK_ROWS = 6


@kernel
def sweep(
    visits: Indices,
    noise: Floats,
    temperature: float,
    arcs: Floats,
    allowed: Mask,
    sites: Floats,
    pairs: Floats,
    nodes: Floats,
    services: Floats,
    work: Floats,
) -> None:
    """Draw a new shadow price for each of `visits`, a flat index by service and node.

    Lowering it from infinity wins the sites one by one. It stops where the score plus `temperature`
    × Gumbel noise is highest, which samples the Boltzmann distribution.
    """
    draw = 0
    for visit in range(len(visits)):
        service, node = visits[visit] // nodes.shape[1], visits[visit] % nodes.shape[1]
        _withdraw(service, node, arcs, allowed, sites, pairs, nodes, services, work)
        if nodes[FREE_GB, node] < services[SIZE_GB, service]:
            continue
        waiting = _queue(service, node, arcs, allowed, sites, nodes, services, work)
        draw = (draw + 1) % len(noise)
        gain, best, moves, kept, shadow = 0.0, temperature * noise[draw], 0, 0, math.inf
        while waiting:
            price, entry = work[_HEAP_PRICE, 0], int(work[_HEAP_SITE, 0])
            waiting -= 1
            _sink(work, _TOP, waiting, waiting)
            if kept == moves and moves:
                shadow += (price - shadow) * (draw % 4) / 4
            site, vcpus = entry // 2, sites[DEMAND, service, entry // 2]
            if entry % 2:
                vcpus *= sites[NEEDED_MS, service, site] / arcs[SAVED_MS, node, site]
            work[_SITE, moves], work[_TARGET, moves] = site, sites[TARGET, service, site]
            work[_VCPUS, moves] = sites[VCPUS, service, site]
            moves += 1
            gain += _move(service, site, node, vcpus, sites, pairs, nodes, services)
            draw = (draw + 1) % len(noise)
            if gain + temperature * noise[draw] > best:
                best, kept, shadow = gain + temperature * noise[draw], moves, price
            elif nodes[LOAD, node] > nodes[CAPACITY, node] and gain < best - 4 * temperature:
                break
        for move in range(moves - 1, kept - 1, -1):
            site, target, vcpus = (
                int(work[_SITE, move]),
                int(work[_TARGET, move]),
                work[_VCPUS, move],
            )
            _move(service, site, target, vcpus, sites, pairs, nodes, services)
        pairs[SHADOW, service, node] = shadow
        for site in range(sites.shape[2] if kept else 0):
            if sites[TARGET, service, site] == node:
                sites[SAVING, service, site] = _saving(
                    service, node, site, shadow, arcs, sites, services
                )


@step
def _saving(
    service: int, node: int, site: int, shadow: float, arcs: Floats, sites: Floats, services: Floats
) -> float:
    """What the site saves over the cloud, for each vCPU of its demand, by using the node."""
    saved_ms, needed_ms = arcs[SAVED_MS, node, site], sites[NEEDED_MS, service, site]
    saving = services[DELAY_PENALTY, service] * saved_ms + arcs[JITTER, node, site] - shadow
    return float(saving * needed_ms / saved_ms if saving < 0 < needed_ms else saving)


@step
def _withdraw(
    service: int,
    node: int,
    arcs: Floats,
    allowed: Mask,
    sites: Floats,
    pairs: Floats,
    nodes: Floats,
    services: Floats,
    work: Floats,
) -> None:
    """Take the node from the service, whose sites there go to their next choice."""
    if not pairs[SITE_COUNT, service, node]:
        return
    placed = 0
    for other in range(pairs.shape[2]):
        if other != node and pairs[SITE_COUNT, service, other]:
            work[_PLACED, placed] = other
            placed += 1
    for site in range(sites.shape[2]):
        if sites[TARGET, service, site] == node:
            needed_ms, vcpus = sites[NEEDED_MS, service, site], sites[DEMAND, service, site]
            target, best = CLOUD, NO_WAY if needed_ms > 0 else 0.0
            for index in range(placed):
                other = int(work[_PLACED, index])
                shadow = pairs[SHADOW, service, other]
                saving = _saving(service, other, site, shadow, arcs, sites, services)
                if saving > best and allowed[service, other, site]:
                    target, best = other, saving
            if best < 0 and target != CLOUD:
                vcpus *= needed_ms / arcs[SAVED_MS, target, site]
            sites[SAVING, service, site] = best
            _move(service, site, target, vcpus, sites, pairs, nodes, services)


@step
def _queue(
    service: int,
    node: int,
    arcs: Floats,
    allowed: Mask,
    sites: Floats,
    nodes: Floats,
    services: Floats,
    work: Floats,
) -> int:
    """Heap the shadow prices below which a site buys all (entry 2 × site) or a share (+ 1)."""
    count, posted = _TOP, nodes[PREMIUM, node]
    for site in range(sites.shape[2]):
        saved_ms, saving = arcs[SAVED_MS, node, site], sites[SAVING, service, site]
        worth = services[DELAY_PENALTY, service] * saved_ms + arcs[JITTER, node, site]
        for share in range(2 if saving < 0 else 1):
            if share:
                price = worth - saving * saved_ms / sites[NEEDED_MS, service, site]
            else:
                price = worth - max(saving, 0.0)
            if price >= posted and allowed[service, node, site]:
                work[_HEAP_PRICE, count], work[_HEAP_SITE, count] = price, 2 * site + share
                count += 1
    for place in range(count // 2 - 1, -1, -1):
        _sink(work, place, place, count)
    return count


@step
def _sink(work: Floats, place: int, source: int, count: int) -> None:
    price, entry = work[_HEAP_PRICE, source], work[_HEAP_SITE, source]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += child + 1 < count and work[_HEAP_PRICE, child + 1] > work[_HEAP_PRICE, child]
        if work[_HEAP_PRICE, child] <= price:
            break
        work[_HEAP_PRICE, place] = work[_HEAP_PRICE, child]
        work[_HEAP_SITE, place] = work[_HEAP_SITE, child]
        place = child
    work[_HEAP_PRICE, place], work[_HEAP_SITE, place] = price, entry


@step
def _move(
    service: int,
    site: int,
    target: int,
    vcpus: float,
    sites: Floats,
    pairs: Floats,
    nodes: Floats,
    services: Floats,
) -> float:
    """Send `vcpus` of the site to `target` in place of what it had. Returns the change in score."""
    fine = services[FINE, service]
    change = fine * max(0.0, services[SPEND, service] - services[SPARE_BUDGET, service])
    node, amount = int(sites[TARGET, service, site]), -sites[VCPUS, service, site]
    for sign in range(-1, 2, 2):
        if node == CLOUD:
            if sites[NEEDED_MS, service, site] > 0:
                change -= sign * fine * sites[DEMAND, service, site]
        else:
            change += nodes[MARGIN, node] * amount + _congestion(nodes, node)
            nodes[LOAD, node] += amount
            change -= _congestion(nodes, node)
            if services[DEPENDENT, service]:
                change += fine * max(0.0, nodes[FIRM_LOAD, node] - nodes[CAPACITY, node])
                nodes[FIRM_LOAD, node] += amount
                change -= fine * max(0.0, nodes[FIRM_LOAD, node] - nodes[CAPACITY, node])
            services[SPEND, service] += nodes[PREMIUM, node] * amount
            pairs[BOUGHT, service, node] += amount
            pairs[SITE_COUNT, service, node] += sign
            if 2 * pairs[SITE_COUNT, service, node] == 1 + sign:
                change -= sign * pairs[PLACEMENT_COST, service, node]
                nodes[FREE_GB, node] -= sign * services[SIZE_GB, service]
        node, amount = target, vcpus
    sites[TARGET, service, site], sites[VCPUS, service, site] = target, vcpus
    return float(
        change - fine * max(0.0, services[SPEND, service] - services[SPARE_BUDGET, service])
    )


@step
def _congestion(nodes: Floats, node: int) -> float:
    """A cost whose slope rises from 0, through the toll at full load, to the node's margin."""
    stiffness = nodes[STIFFNESS, node]
    slope = max(0.0, nodes[TOLL, node] + stiffness * (nodes[LOAD, node] - nodes[CAPACITY, node]))
    held = min(slope, max(nodes[MARGIN, node], 0.0))
    return float(held * (slope - 0.5 * held) / stiffness)
