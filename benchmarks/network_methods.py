"""The network methods side by side, at the sizes and scales of Xiang and others' Table III.

Prints profit, the requests' mean disutility and CPU seconds, each a mean over the seeds. Exits
with status 1 if auto averages under 0.98 of leader-optimal, or is ever below alternating.

    python -m benchmarks.network_methods [--sizes 5 10] [--seeds 2]
"""

import argparse
import sys
import time
from dataclasses import dataclass
from statistics import fmean

from controlplane.mechanisms.network.generate import PAPER_SIZES
from controlplane.mechanisms.network.generate_flags import NetworkSettings
from controlplane.mechanisms.network.mechanism import Network
from controlplane.mechanisms.network.model.traffic import Traffic
from controlplane.mechanisms.planning import make_plan

SCALES = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
LIMITS_S = {"alternating": 10, "auto": 10, "leader-optimal": 60}
TARGET = 0.98


@dataclass(frozen=True)
class Run:
    admitted: int
    profit: float
    objective: float
    gap: float
    disutility: float
    cpu_s: float


def run(scenario, method):
    started = time.process_time()
    plan = make_plan(scenario, method, LIMITS_S[method])
    cpu_s = time.process_time() - started
    traffic = Traffic(scenario, plan)
    admitted = [name for name, request in plan.requests.items() if request.admitted]
    disutility = fmean([traffic.disutility(name) for name in admitted] or [0])
    gap = 1 - plan.objective / plan.objective_bound
    return Run(len(admitted), plan.profit, plan.objective, gap, disutility, cpu_s)


def case(nodes, scale, seed):
    scenario = Network().generate(NetworkSettings(nodes=nodes, scale=scale, seed=seed))
    return {method: run(scenario, method) for method in LIMITS_S}


def row(nodes, scale, cases):
    cells = [nodes, scale, f"{fmean(c['auto'].admitted for c in cases):g}"]
    for field, digits in (("profit", 1), ("disutility", 1), ("cpu_s", 2)):
        means = (fmean(getattr(c[method], field) for c in cases) for method in LIMITS_S)
        cells.append(" / ".join(f"{mean:.{digits}f}" for mean in means))
    return f"| {' | '.join(map(str, cells))} |"


def summary(cases):
    """Prints the ratios of the objectives, and says whether the targets hold."""
    ratios = {
        method: [c[method].objective / c["leader-optimal"].objective for c in cases]
        for method in ("alternating", "auto")
    }
    for method, values in ratios.items():
        print(f"{method} / leader-optimal: mean {fmean(values):.4f}, least {min(values):.4f}")
    behind = sum(
        (c["auto"].admitted, c["auto"].objective + 1e-6)
        < (c["alternating"].admitted, c["alternating"].objective)
        for c in cases
    )
    unequal = sum(len({result.admitted for result in c.values()}) > 1 for c in cases)
    print(f"auto is below alternating in {behind} of {len(cases)} cases")
    print(f"the methods admit different numbers of requests in {unequal}")
    print(f"leader-optimal's widest gap: {max(c['leader-optimal'].gap for c in cases):.2%}")
    return fmean(ratios["auto"]) >= TARGET and not behind


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=list(PAPER_SIZES))
    parser.add_argument("--seeds", type=int, default=2)
    flags = parser.parse_args()
    Network().load_solvers()
    print(f"Each cell: {' / '.join(LIMITS_S)}\n")
    print("| Nodes | Scale | Admitted | Profit | Mean disutility | CPU seconds |")
    print("|---|---|---|---|---|---|")
    everything = []
    for nodes in flags.sizes:
        for scale in SCALES:
            cases = [case(nodes, scale, seed) for seed in range(flags.seeds)]
            print(row(nodes, scale, cases), flush=True)
            everything += cases
    print()
    return 0 if summary(everything) else 1


if __name__ == "__main__":
    sys.exit(main())
