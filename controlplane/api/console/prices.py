"""The range of prices in a stored plan, for the chart of prices over time.

It reads the plan's document, whose field names are fixed. An outcome would need the scenario too,
which takes far longer to load.
"""

import json
from statistics import fmean
from typing import Any

from controlplane.store.plans import StoredPlan, unpack

Bands = dict[str, tuple[float, float, float]]
"""The lowest, mean and highest price of each kind that the plan has."""


def price_bands(stored: StoredPlan) -> Bands:
    plan: dict[str, Any] = json.loads(unpack(stored.plan))
    nodes, requests = plan.get("nodes", {}).values(), plan.get("requests", {}).values()
    prices = {
        "posted": [node.get("price") for node in nodes],
        "spot": [node.get("spot_price") for node in nodes],
        "route": [r["price"] for each in requests for r in each.get("routes", ()) if r["share"]],
        "fee": [plan.get("fee")],
    }
    return {
        kind: (min(known), fmean(known), max(known))
        for kind, values in prices.items()
        if (known := [value for value in values if value is not None])
    }
