"""Every split of one application's users that can be optimal at a fee.

Sorted by slack, the users form a prefix and a suffix, and one of the two is on the edge.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from controlplane.mechanisms.arrays import Floats, Indices
from controlplane.mechanisms.offload.model.assignment import Split
from controlplane.mechanisms.offload.problem import ROUNDING, Audience, Demand


class Frontier(NamedTuple):
    """The splits that waste no server: edge servers rise from 0 as cloud servers fall."""

    edge: Floats
    cloud: Floats
    cost: Floats
    source: Indices


class Menu:
    """With m users, split n puts the last n on the edge, and split m + 1 + n the first n."""

    def __init__(self, demand: Demand, audience: Audience, fee: float, most_servers: int) -> None:
        self._demand, self._audience = demand, audience
        self._members = members = (audience.top_fee >= fee).nonzero()[0]
        size = len(members)
        edge, cloud = np.zeros((2, 2, size + 1))
        if size:
            counts = np.arange(1.0, size + 1)
            edge_need, cloud_need = audience.edge_need[members], audience.cloud_need[members]
            edge[0, 1:], cloud[0, :-1] = counts * edge_need[::-1], counts[::-1] * cloud_need[0]
            edge[1, 1:], cloud[1, :-1] = counts * edge_need[0], counts[::-1] * cloud_need
        edge, cloud = edge.ravel() - ROUNDING, cloud.ravel() - ROUNDING
        self._allowed = allowed = (edge <= most_servers).nonzero()[0]
        self._edge, self._cloud = edge[allowed], cloud[allowed]
        self._whole_edge, self._whole_cloud = np.ceil(self._edge), np.ceil(self._cloud)
        self._floors_at, self._floors = -1.0, (0.0, 0.0)

    def floors(self, rent: float) -> tuple[float, float]:
        """The least cost if an edge server costs `rent` more: in whole servers, and fractional."""
        if rent != self._floors_at:
            edge_cost, cloud_cost = self._demand.edge_cost + rent, self._demand.cloud_cost
            whole = edge_cost * self._whole_edge + cloud_cost * self._whole_cloud
            fractional = edge_cost * self._edge + cloud_cost * self._cloud
            self._floors_at = rent
            self._floors = whole.item(whole.argmin()), fractional.item(fractional.argmin())
        return self._floors

    @cached_property
    def frontier(self) -> Frontier:
        order = self._whole_edge.argsort(kind="stable")
        cloud = self._whole_cloud[order]
        keep = np.ones(len(order), bool)
        keep[1:] = cloud[1:] < np.minimum.accumulate(cloud)[:-1]
        order = order[keep]
        edge = self._whole_edge[order]
        keep = np.ones(len(order), bool)
        keep[:-1] = edge[:-1] < edge[1:]
        order = order[keep]
        edge, cloud = self._whole_edge[order], self._whole_cloud[order]
        cost = self._demand.edge_cost * edge + self._demand.cloud_cost * cloud
        return Frontier(edge, cloud, cost, self._allowed[order])

    def split(self, source: int) -> Split:
        """The users behind the `source` of one entry of the frontier."""
        members = self._members
        edge_first, on_edge = divmod(source, len(members) + 1)
        if edge_first:
            return Split(self._audience, members[:on_edge], members[on_edge:])
        in_cloud = len(members) - on_edge
        return Split(self._audience, members[in_cloud:], members[:in_cloud])
