"""The range of prices in a stored plan, for the chart of prices over time.

It reads the plan's document alone. An outcome would need the scenario, which is far slower to load.
"""

import json
from statistics import fmean
from typing import Any

from controlplane.mechanisms.registry import MECHANISMS
from controlplane.store.plans import StoredPlan, unpack

Bands = dict[str, tuple[float, float, float]]
"""The lowest, mean and highest price of each kind that the plan has."""


def price_bands(stored: StoredPlan) -> Bands:
    plan: dict[str, Any] = json.loads(unpack(stored.plan))
    prices = MECHANISMS[plan["mechanism"]].listed_prices(plan)
    return {
        kind: (min(known), fmean(known), max(known))
        for kind, values in prices.items()
        if (known := [value for value in values if value is not None])
    }
