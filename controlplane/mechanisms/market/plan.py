"""What a market pool decides."""

from controlplane.mechanisms.interface import Plan
from edgemarket.internal.schema import Id, Model, Number


class NodePrice(Model):
    spot_price: Number


class Bundle(Model):
    spot: dict[Id, Number]


class MarketPlan(Plan):
    nodes: dict[Id, NodePrice]
    services: dict[Id, Bundle]
