"""Sets the offload methods side by side, and plans a large pool.

    python benchmarks/offload.py methods    50 to 1,000 users, 3 to 7 applications
    python benchmarks/offload.py large      100,000 users, 20 applications

Exits with 1 if a target is missed.
"""

import argparse
import resource
import statistics
import sys

from controlplane.mechanisms.offload.generate import generate
from controlplane.mechanisms.offload.generate_flags import OffloadSettings
from controlplane.mechanisms.planning import make_plan

METHODS = ("auto", "heuristic", "tabu", "tabu-random", "heuristic-all-orders")
SPEEDUP = 100
DEFAULT_LIMIT_S = 10
MAX_GAP = 1e-3
MAX_BYTES = 10**9


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def compare(users: int, applications: int, seeds: int) -> float:
    """Prints mean times and shares of the optimum, and returns auto's speedup over all orders."""
    scenarios = [
        generate(OffloadSettings(users=users, applications=applications, seed=seed))
        for seed in range(seeds)
    ]
    plans = {method: [make_plan(s, method, 600) for s in scenarios] for method in METHODS}
    assert all(plan.status == "optimal" for plan in plans["auto"])
    seconds = {m: statistics.mean(plan.seconds for plan in plans[m]) for m in METHODS}
    profit = {m: statistics.mean(plan.profit for plan in plans[m]) for m in METHODS}
    speedup = seconds["heuristic-all-orders"] / seconds["auto"]
    cells = (f"{1e3 * seconds[m]:,.1f} ms, {profit[m] / profit['auto']:.1%}" for m in METHODS)
    print_row(f"{users:,} × {applications}", *cells, f"{speedup:.0f}")
    return speedup


def methods(seeds: int) -> bool:
    make_plan(generate(OffloadSettings()), "auto", DEFAULT_LIMIT_S)  # warms the process up
    print_header("Users × applications", *METHODS, "All orders ÷ auto")
    speedups = [compare(users, apps, seeds) for users in (50, 250, 1000) for apps in (3, 5, 7)]
    return speedups[-1] >= SPEEDUP


def large(seeds: int) -> bool:
    print_header("Seed", "Status", "Proven gap", "Seconds", "Heuristic's profit", "Peak MB")
    return all([plan_large(seed) for seed in range(seeds)])  # noqa: C419 (every seed must run)


def plan_large(seed: int) -> bool:
    scenario = generate(OffloadSettings(users=100_000, applications=20, nodes=1000, seed=seed))
    plan = make_plan(scenario, "auto", DEFAULT_LIMIT_S)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    share = make_plan(scenario, "heuristic", DEFAULT_LIMIT_S).profit / plan.profit
    assert plan.bound is not None
    gap = (plan.bound - plan.profit) / plan.profit
    print_row(seed, plan.status, f"{gap:.4%}", f"{plan.seconds:.2f}", f"{share:.2%}", peak // 10**6)
    return gap <= MAX_GAP and plan.seconds <= DEFAULT_LIMIT_S and peak <= MAX_BYTES


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("benchmark", choices=("methods", "large"))
    parser.add_argument("--seeds", type=int, default=5, help="scenarios of each size")
    args = parser.parse_args()
    if not (methods if args.benchmark == "methods" else large)(args.seeds):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
