"""The default method with quotas at growing sizes, against services buying in turn.

The baseline is the method's own first plan: all nodes post one price and the services buy in turn,
the least delay-sensitive first. The gap is the bound's excess over the profit.
"""

import argparse
import resource

import numpy as np

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.planning import make_plan
from controlplane.mechanisms.pricing.build_problem import build_problem
from controlplane.mechanisms.pricing.generate import generate
from controlplane.mechanisms.pricing.generate_flags import PricingSettings
from controlplane.mechanisms.pricing.posted.first_plan import first_plan

CASES = ("10x4x6", "30x20x20", "50x50x30", "100x100x50", "300x300x100:0.33:30")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", default=CASES, help="SITESxNODESxSERVICES[:BINDING[:SECONDS]]"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resources", action="store_true", help="with memory, GPUs and replicas")
    flags = parser.parse_args()
    print("| Size | Binding | Profit | × baseline | Gap | Seconds | First plan, s | Peak MB |")
    print("|---" * 8 + "|")
    for case in flags.cases:
        size, *options = case.split(":")
        binding, seconds = np.array([*options, *("0", "10")[len(options) :]], dtype=float).tolist()
        sites, nodes, services = map(int, size.split("x"))
        settings = PricingSettings(
            sites=sites,
            nodes=nodes,
            services=services,
            binding=binding,
            seed=flags.seed,
            resources=flags.resources,
        )
        scenario = generate(settings)
        plan = make_plan(scenario, "auto", seconds)
        clock = Deadline(1e6)
        problem = build_problem(scenario)
        baseline = first_plan(problem, clock).solution.profit * problem.money_unit
        gap = (plan.bound or np.inf) / plan.profit - 1
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {size} | {binding:.0%} | {plan.profit:.1f} | {plan.profit / baseline:.2f} |"
            f" {gap:.1%} | {plan.seconds:.1f} | {clock.elapsed():.2f} | {peak_mb:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
