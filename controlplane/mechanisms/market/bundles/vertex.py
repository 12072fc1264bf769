"""Settles ties. The interior-point method shares a tie out evenly, which splits replicas."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from controlplane.mechanisms.arrays import Mask
from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.bundles.arrays import EXACT, BundleMarket, Sale
from controlplane.mechanisms.market.model.pairs import rows_by

_LEAST_S = 0.2  # The time that it gets past the deadline, since a tie left open wastes replicas.
_TOLERANCE = 1e-10


def with_few_purchases(
    market: BundleMarket, sale: Sale, preferred: Mask, deadline: Deadline
) -> Sale:
    """An equilibrium at the same prices that is a vertex, and leans to the `preferred` pairs.

    Each buyer keeps its value, and each priced stock stays sold out. The variables are shares of
    a buyer's value.
    """
    pairs, held = market.pairs, sale.bought > 0
    choosing = pairs.per_buyer(held.astype(float)) > market.min_nodes
    free = np.flatnonzero(held & choosing[pairs.buyer])
    if not len(free):
        return sale
    buyers = pairs.buyer[free]
    value = pairs.per_buyer(sale.bought)[buyers]
    takes = sparse.csr_array((sparse.diags_array(value) @ market.takes[free]).T)
    used = takes @ (sale.bought[free] / value)
    spare = np.maximum(1 - market.taken_by @ sale.bought, 0.0)
    priced = sale.premiums > 0
    whole = rows_by(np.cumsum(choosing)[buyers] - 1, np.ones(len(free)), int(choosing.sum()))
    # A service that is spread must fill each node that is cheaper than the dearest one it uses.
    rates = market.rates(sale.premiums)
    cheaper = rates[free] < market.best_rates(rates)[1][buyers] * (1 - EXACT)
    most = 1 / market.min_nodes[buyers]
    result = linprog(
        np.random.default_rng(0).random(len(free)) * 0.01 - preferred[free],
        A_ub=takes[np.flatnonzero(~priced)],
        b_ub=(used + spare)[~priced],
        A_eq=sparse.vstack([whole, takes[np.flatnonzero(priced)]]),
        b_eq=np.append(np.ones(whole.shape[0]), used[priced]),
        bounds=np.column_stack([most * cheaper, most]),
        method="highs-ds",
        options={
            "time_limit": max(deadline.remaining(), _LEAST_S),
            "primal_feasibility_tolerance": _TOLERANCE,
        },
    )
    if not result.success:
        return sale
    bought = sale.bought.copy()
    bought[free] = np.where(result.x > 1e-13, result.x * value, 0.0)
    settled = replace(sale, bought=bought)
    return settled if market.residual(settled) <= EXACT else sale
