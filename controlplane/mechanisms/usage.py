"""Where a buyer's traffic goes and how long it waits, in terms that no mechanism owns."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self


class Leg(NamedTuple):
    """Traffic from one site to another, on its way to a node."""

    origin: str
    target: str
    node: str
    amount: float


class Delay(NamedTuple):
    mean: float
    unit: str
    limit: float | None = None

    @classmethod
    def over(
        cls, weighted: Iterable[tuple[float, float]], unit: str, limit: float | None
    ) -> Self | None:
        """The mean of some delays, each with its weight."""
        known = [(delay, weight) for delay, weight in weighted if math.isfinite(delay)]
        total = sum(weight for _, weight in known)
        return cls(sum(d * weight for d, weight in known) / total, unit, limit) if total else None


@dataclass(frozen=True)
class Usage:
    """Amounts are in the outcome's `unit`."""

    by_node: Mapping[str, float]
    by_site: Mapping[str, float] = field(default_factory=dict)
    legs: Sequence[Leg] = ()
    delay: Delay | None = None
    cloud_by_site: Mapping[str, float] = field(default_factory=dict)
    cloud_bill: float = 0.0


def totals(amounts: Iterable[tuple[str, float]]) -> dict[str, float]:
    summed: dict[str, float] = defaultdict(float)
    for name, amount in amounts:
        summed[name] += amount
    return dict(summed)
