"""From rough prices to a sale that is safe to use, though no equilibrium."""

import numpy as np

from controlplane.mechanisms.arrays import Floats
from controlplane.mechanisms.market.bundles.arrays import BundleMarket, Sale, spread_out
from controlplane.mechanisms.market.bundles.rough import soft_demand
from controlplane.mechanisms.market.model.pairs import FREE, HIGHEST_PRICE

_SOFTNESS = 0.01
_DUST = 0.05  # An order this much smaller than its buyer's largest is dropped, to save a placement.


def rationed(market: BundleMarket, premiums: Floats, orders: Floats | None = None) -> Sale:
    """The cut-short sale: orders are cut to budgets, caps, stocks and spread, in that order.

    Without `orders`, buyers order their nearly best nodes. Private bids are met in full.
    """
    pairs, spread = market.pairs, market.spread_pairs
    fixed = pairs.each_pair(np.where(pairs.service < 0, pairs.budgets, 0.0))
    premiums = np.clip(premiums, FREE, HIGHEST_PRICE)
    short = market.taken_by @ (fixed / market.rates(premiums)) > 1
    premiums = np.where(short, np.maximum(premiums, (market.taken_by > 0) @ fixed), premiums)
    rates = market.rates(premiums)
    orders = soft_demand(market, premiums, _SOFTNESS) if orders is None else orders
    largest = np.maximum.reduceat(orders, pairs.starts)
    worthwhile = rates <= pairs.each_pair(np.where(market.min_nodes > 1, np.inf, pairs.max_rates))
    wanted = worthwhile & (fixed == 0) & (orders >= _DUST * pairs.each_pair(largest))
    orders = np.where(wanted, np.minimum(orders, market.most), 0.0)
    over_budget = pairs.per_buyer(orders * rates) / pairs.budgets
    over_cap = pairs.per_buyer(orders) / pairs.max_values
    orders /= pairs.each_pair(np.maximum(np.maximum(over_budget, over_cap), 1.0))
    left = np.maximum(1 - market.taken_by @ (fixed / rates), FREE)
    over = np.maximum(market.taken_by @ orders / left, 1.0)
    orders /= market.worst_stock(over[market.takes.indices])
    orders[orders < FREE**0.5] = 0.0
    buyers = pairs.buyer[spread]
    orders[spread] = spread_out(buyers, orders[spread], market.min_nodes[buyers])
    at_a_loss = pairs.per_buyer(orders * rates) / pairs.max_rates > pairs.per_buyer(orders)
    orders[at_a_loss[pairs.buyer]] = 0.0
    return Sale(premiums, orders + fixed / rates)
