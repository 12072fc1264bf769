"""The settings with which an operator keeps a running pool calm."""

from edgemarket.internal.schema import Amount, Model


class StabilityPolicy(Model):
    """Fields of the policy of each mechanism that weighs a new plan against the one in force."""

    move_cost: Amount = 0.0
    """What starting or ending one placement is taken to cost. It is no part of `profit`."""
    min_gain: Amount = 0.015
    """The share of the objective that a new plan must add before it replaces the one in force."""
    max_price_change: Amount | None = None
    """How far the price of a placement that stays may move in one epoch."""
