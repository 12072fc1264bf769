"""The paper's comparison of five schemes, and how many rounds the distributed methods take.

    python -m benchmarks.market_methods

Every figure is a count or a ratio, so none depends on the machine.
"""

import statistics

from controlplane.mechanisms.interface import Deadline
from controlplane.mechanisms.market.generate_flags import MarketSettings
from controlplane.mechanisms.market.mechanism import Market
from controlplane.mechanisms.market.paper.fairness import fairness
from controlplane.mechanisms.market.private.rounds import SETTLED, BiddingRounds
from controlplane.mechanisms.market.scenario import Bid
from edgemarket.internal.bidding import Bidder

SCHEMES = ("auto", "proportional-sharing", "welfare", "budget-welfare", "max-min")
SEEDS = range(50)
MOST_ROUNDS = 1000

MARKET = Market()


def plan(scenario, method="auto"):
    result = MARKET.solve(scenario, method, Deadline(60), None)
    if faults := MARKET.verify(scenario, result):
        raise SystemExit(f"{method}: {faults[0]}")
    return result


def markets(**settings):
    return [MARKET.generate(MarketSettings(seed=seed, **settings)) for seed in SEEDS]


def prices_of(result):
    return {node: entry.spot_price for node, entry in result.nodes.items()}


def price_error(prices, central):
    return max(abs(prices[node] / price - 1) for node, price in central.items() if price)


def compare_schemes(budget_ratio):
    print(
        f"\n4 services × 8 nodes, budgets up to {budget_ratio} times apart; means of {len(SEEDS)}"
    )
    print("scheme                total value  least value  envy-freeness  sharing incentive")
    scenarios = markets(budget_ratio=budget_ratio)
    central = [fairness(scenario, plan(scenario)).values() for scenario in scenarios]
    for scheme in SCHEMES:
        rows = []
        for scenario, reference in zip(scenarios, central, strict=True):
            each = fairness(scenario, plan(scenario, scheme)).values()
            rows.append(
                (
                    sum(m.value for m in each) / sum(m.value for m in reference),
                    min(m.value for m in each) / min(m.value for m in reference),
                    min(m.envy_freeness for m in each),
                    min(m.sharing_incentive for m in each),
                )
            )
        means = map(statistics.mean, zip(*rows, strict=True))
        print("{:22}{:11.2f}{:13.2f}{:15.2f}{:19.2f}".format(scheme, *means))


def compare_dynamics():
    print(f"\n10 services × 20 nodes; medians of {len(SEEDS)}")
    scenarios = markets(services=10, nodes=20)
    central = [prices_of(plan(scenario)) for scenario in scenarios]
    for method in ("proportional-response", "ces", "best-response"):
        plans = [plan(scenario, method) for scenario in scenarios]
        rounds = statistics.median(result.rounds for result in plans)
        error = statistics.median(map(price_error, map(prices_of, plans), central))
        unsettled = sum(result.kind == "cut-short" for result in plans)
        print(f"{method:22}{rounds:6.0f} rounds, price error {error:.0e}, {unsettled} unsettled")


def bid_privately(scenario):
    """The round from which prices stay within 0.1%, the round that settles, and the last error."""
    central = prices_of(plan(scenario))
    bidders = {s.id: Bidder(s.bid.budget, s.bid.values) for s in scenario.services}
    services = tuple(
        s.model_copy(update={"bid": Bid(budget=s.bid.budget, private=True)})
        for s in scenario.services
    )
    rounds = BiddingRounds(scenario.model_copy(update={"services": services}))
    close_from, moved = 1, 1.0
    while moved > SETTLED and rounds.rounds < MOST_ROUNDS:
        offer = rounds.prices(), rounds.vcpus, rounds.keeps_money
        moved = rounds.step({name: bidder.respond(*offer) for name, bidder in bidders.items()})
        if (error := price_error(rounds.prices(), central)) > 1e-3:
            close_from = rounds.rounds + 1
    return close_from, rounds.rounds, error


def compare_private_bidding():
    print(f"\n20 private bidders; median and most of {len(SEEDS)}")
    for settings in (
        {"nodes": 8},
        {"nodes": 30},
        {"nodes": 8, "reserve_price": 0.008},
        {"nodes": 8, "utility": "profit", "total_budget": 1200},
    ):
        close, stop, error = zip(*map(bid_privately, markets(services=20, **settings)), strict=True)
        print(
            f"{settings}: within 0.1% after {statistics.median(close):.0f}, {max(close)} rounds;"
            f" settled after {statistics.median(stop):.0f}, {max(stop)}; error {max(error):.0e}"
        )


if __name__ == "__main__":
    compare_schemes(budget_ratio=1)
    compare_schemes(budget_ratio=4)
    compare_dynamics()
    compare_private_bidding()
