"""The network mechanism at its largest sizes, each plan verified and made in a fresh process.

Exits with status 1 unless leader-optimal comes within 1% of its bound in 60 s at 100 nodes, and
auto plans 1,000 nodes within its 30 s limit and 2 GB. The paper's game is the baseline.

    python -m benchmarks.network_scale
"""

import multiprocessing
import resource
import sys
import time

from controlplane.mechanisms.network.generate_flags import NetworkSettings
from controlplane.mechanisms.network.mechanism import Network
from controlplane.mechanisms.planning import make_plan

CASES = (
    ("leader-optimal", 100, 1, 60),
    ("leader-optimal", 100, 2, 60),
    ("auto", 1000, 1, 30),
    ("auto", 1000, 2, 30),
)
LIMIT_MB = 2000
LIMIT_GAP = 0.01


def measure(method, nodes, scale, limit_s):
    scenario = Network().generate(NetworkSettings(nodes=nodes, scale=scale))
    baseline = make_plan(scenario, "alternating", limit_s)
    started = time.monotonic()
    plan = make_plan(scenario, method, limit_s)
    verified_s = time.monotonic() - started
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    gap = 1 - plan.objective / plan.objective_bound
    admitted = sum(request.admitted for request in plan.requests.values())
    print(
        f"| `{method}` | {nodes:,} | {scale} | {admitted} of {len(plan.requests)}"
        f" | {plan.objective / baseline.objective:.3f} | {gap:.2%}"
        f" | {verified_s:.1f} of {limit_s} | {memory_mb:.0f} |",
        flush=True,
    )
    close = method == "auto" or gap <= LIMIT_GAP
    return close and verified_s <= limit_s and memory_mb <= LIMIT_MB


def main():
    print("| Method | Nodes | Scale | Admitted | Objective / alternating | Gap | Seconds | MB |")
    print("|---|---|---|---|---|---|---|---|", flush=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return 0 if all(pool.starmap(measure, CASES, chunksize=1)) else 1


if __name__ == "__main__":
    sys.exit(main())
