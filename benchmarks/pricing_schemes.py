"""The paper's comparison of dynamic, flat and average prices, as the cloud's price rises.

The base case is 10 sites, 4 nodes and 6 services without quotas, which is solved exactly.
"""

import statistics

from controlplane.mechanisms.planning import make_plan
from controlplane.mechanisms.pricing.generate import CLOUD_PRICE, generate
from controlplane.mechanisms.pricing.generate_flags import PricingSettings

SEEDS = range(5)
TIME_LIMIT_S = 100


def mean_profit(scheme: str, cloud_price: float) -> float:
    profits = []
    for seed in SEEDS:
        scenario = generate(PricingSettings(quotas=False, scheme=scheme, seed=seed))
        policy = scenario.pricing.model_copy(update={"cloud_price": cloud_price})
        plan = make_plan(scenario.model_copy(update={"pricing": policy}), "auto", TIME_LIMIT_S)
        assert plan.status == "optimal"
        profits.append(plan.profit)
    return statistics.mean(profits)


def main() -> None:
    print("| Cloud price | Dynamic | Flat | Average |\n|---|---|---|---|")
    for factor in (1.0, 1.5, 2.0):
        price = factor * CLOUD_PRICE
        profits = (mean_profit(scheme, price) for scheme in ("dynamic", "flat", "average"))
        print(f"| {price:g} |", " | ".join(f"{profit:.2f}" for profit in profits), "|", flush=True)


if __name__ == "__main__":
    main()
