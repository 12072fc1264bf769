"""Sums, at every fee at once, what applications earn when none that may be refused loses money.

A *step* is one application with a given number of offloading users. It holds over a run of fees,
and its revenue there is a line in the fee. The work grows with the users plus the fees.
"""

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.offload.exact.knapsack import NOISE
from controlplane.mechanisms.offload.problem import Demand


class Earnings:
    """Arrays list the steps by application, and then from no users up. `fees` fall."""

    def __init__(self, demand: Demand, fees: Floats) -> None:
        self._fees, self._rising = fees, -fees
        owner = demand.application_by_fee
        sizes = np.bincount(owner, minlength=len(demand.audiences)) + 1
        self.first = sizes.cumsum() - sizes
        """Each application's step with no users."""
        self.application = np.repeat(np.arange(len(sizes)), sizes)
        self._order = owner.argsort(kind="stable")
        self._joins = np.arange(len(owner)) + owner[self._order] + 1
        self._optional = np.array(demand.optional)[self.application]
        self._base = self.totals(demand.gained_by_fee) + demand.local_revenue[self.application]
        self._slope = self.totals(demand.slope_by_fee)
        self._start = np.zeros(len(self.application), np.intp)
        self._start[self._joins] = self._rising.searchsorted(-demand.top_fee_by_fee)[self._order]
        self._end = np.full(len(self.application), len(fees))
        self._end[self._joins - 1] = self._start[self._joins]

    def totals(self, by_fee: Floats) -> Floats:
        """For each step, the sum over its users. No application's figures round another's."""
        totals = np.zeros(len(self.application))
        totals[self._joins] = by_fee[self._order]
        for own in np.split(totals, self.first[1:]):
            own.cumsum(out=own)
        return totals

    def steps(self, start: int, end: int) -> Indices:
        """Those that hold at some fee in that range of positions."""
        return np.flatnonzero(np.maximum(self._start, start) < np.minimum(self._end, end))

    def most(self, steps: Indices, cost: Floats, start: int, end: int) -> Floats:
        """Σ (revenue − cost) over the applications, at each fee in the range, rounded upwards."""
        base, slope = self._base[steps], self._slope[steps]
        level, size = base - cost, end - start
        first, last = np.maximum(self._start[steps], start), np.minimum(self._end[steps], end)
        short = np.flatnonzero(self._optional[steps] & (level + slope * self._fees[last - 1] <= 0))
        with np.errstate(all="ignore"):
            break_even = np.where(slope[short] > 0, -level[short] / slope[short], np.inf)
        last[short] = np.minimum(last[short], self._rising.searchsorted(-break_even))
        counts = np.flatnonzero(first < last)
        first, last = first[counts] - start, last[counts] - start

        def summed(values: Floats) -> Floats:
            values = values[counts]
            changes = np.bincount(first, values, size + 1) - np.bincount(last, values, size + 1)
            return changes[:size].cumsum(dtype=float)

        fees, levels, slopes = self._fees[start:end], summed(level), summed(slope)
        # A large figure leaves its rounding error in the running sums after its step has ended.
        scale = np.maximum.accumulate(summed(abs(level)) + fees * slopes)
        return np.where(summed(np.ones(len(steps))) > 0, levels + fees * slopes + NOISE * scale, 0)
