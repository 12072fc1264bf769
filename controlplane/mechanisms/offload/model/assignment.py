"""What every method returns: a fee, and which offloading users are on the edge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.offload.problem import ROUNDING, Audience, Demand


@dataclass(frozen=True)
class Split:
    """One application's offloading users, as rising positions in its audience."""

    audience: Audience
    edge: Indices
    cloud: Indices

    @classmethod
    def of_nobody(cls, audience: Audience) -> Self:
        return cls(audience, audience.users[:0], audience.users[:0])

    @cached_property
    def edge_servers(self) -> int:
        return _servers(self.edge, self.audience.edge_need)

    @cached_property
    def cloud_servers(self) -> int:
        return _servers(self.cloud, self.audience.cloud_need)

    def with_edge_servers(self, limit: int) -> "Split":
        """Sends the edge users with the most slack to the cloud, until the rest fit."""
        if self.edge_servers <= limit:
            return self
        stay = _fitting(self.edge, self.audience.edge_need, limit)
        return Split(self.audience, self.edge[:stay], _merged(self.cloud, self.edge[stay:]))

    def with_cloud_servers(self, limit: int) -> "Split":
        """Sends the cloud users with the most slack to the edge, until the rest fit."""
        stay = _fitting(self.cloud, self.audience.cloud_need, limit)
        return Split(self.audience, _merged(self.edge, self.cloud[stay:]), self.cloud[:stay])


@dataclass(frozen=True)
class Assignment:
    fee: float
    splits: Sequence[Split]
    revenue: float
    cost: float
    refused: frozenset[int]

    @classmethod
    def of(cls, demand: Demand, fee: float, splits: Sequence[Split]) -> Self:
        edge = sum(split.edge_servers for split in splits)
        cloud = sum(split.cloud_servers for split in splits)
        revenue = float(demand.revenue(np.array([fee]))[0])
        cost = demand.edge_cost * edge + demand.cloud_cost * cloud
        return cls(fee, splits, revenue, cost, demand.refused)

    @property
    def profit(self) -> float:
        return self.revenue - self.cost

    @property
    def edge_servers(self) -> list[int]:
        return [split.edge_servers for split in self.splits]


def _servers(group: Indices, need: Floats) -> int:
    return math.ceil(len(group) * need[group[0]] - ROUNDING) if len(group) else 0


def _fitting(group: Indices, need: Floats, servers: int) -> int:
    """How many of the group's first users fit on that many servers."""
    if not len(group):
        return 0
    needed = np.ceil(np.arange(1, len(group) + 1) * need[group[0]] - ROUNDING)
    return int(needed.searchsorted(float(servers), side="right"))


def _merged(first: Indices, second: Indices) -> Indices:
    return np.sort(np.concatenate((first, second)), kind="stable")
