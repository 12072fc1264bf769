"""One user's choice at a given fee, worked out as its device would: by comparing costs.

The verifier and the explanations use this. The solvers do not: they work from the fee at which
each user stops offloading.
"""

import math
from typing import NamedTuple

from controlplane.mechanisms.offload.scenario import Application, User

_ROUNDING = 1e-9


class Option(NamedTuple):
    cost: float
    obstacle: str
    """What rules it out at any price, if anything does."""


def slack_s(user: User, app: Application) -> float:
    """The time left for the server, after the device's own work and the upload."""
    upload_s = 0.0
    if app.payload_mb:
        upload_s = 8 * app.payload_mb / user.bandwidth_mbps if user.bandwidth_mbps else math.inf
    return app.max_response_s - user.offload_time_s - upload_s


def local_option(user: User, app: Application) -> Option:
    in_time = user.local_time_s <= app.max_response_s
    return _option(user, app, app.base_fee, user.local_power_w, app.local_memory_mb, in_time)


def offload_option(user: User, app: Application, fee: float) -> Option:
    in_time = slack_s(user, app) > app.cloud_time_s
    cost, obstacle = _option(
        user, app, app.offload_fee(fee), user.offload_power_w, app.offload_memory_mb, in_time
    )
    uploaded_mb = user.session_s * app.requests_per_s * app.payload_mb
    return Option(cost + uploaded_mb * user.data_price_per_mb, obstacle)


def session_value(user: User) -> float:
    return user.value_per_hour * user.session_s / 3600


def best_choices(user: User, app: Application, fee: float) -> list[str]:
    """`offload`, `local` or `none`; more than one where only rounding separates them."""
    costs = {"none": session_value(user)}
    options = {"local": local_option(user, app), "offload": offload_option(user, app, fee)}
    costs.update((name, option.cost) for name, option in options.items() if not option.obstacle)
    least = min(costs.values()) * (1 + _ROUNDING) + 1e-30
    return [name for name, cost in costs.items() if cost <= least]


def _option(
    user: User, app: Application, fee: float, power_w: float, memory_mb: float, in_time: bool
) -> Option:
    energy_j = app.requests_per_s * (user.session_s * user.session_s) * power_w
    cost = (
        user.fee_weight * fee * user.session_s / 3600
        + (1 - user.fee_weight) * user.energy_price_per_kwh * energy_j / 3.6e6
    )
    if memory_mb > user.memory_mb:
        return Option(cost, "too little memory")
    if energy_j > user.energy_j:
        return Option(cost, "too little energy")
    return Option(cost, "" if in_time else "too slow")
