"""The users' side of the game as arrays: who offloads at which fee, and what they then need."""

import copy
from collections.abc import Set
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from controlplane.mechanisms.admission import Applicant
from controlplane.mechanisms.arrays import Floats, Indices, Mask
from controlplane.mechanisms.offload.scenario import Application, OffloadScenario, User

ROUNDING = 1e-9
"""A need that exceeds a whole number of servers by no more than this is not rounded up."""
IMPOSSIBLE = 1e100
"""The need of a user whom a server cannot answer in time. Finite, so that 0 × it is 0."""

_USER_FIGURES = [name for name in User.model_fields if name not in ("id", "application")]
_APP_FIGURES = [name for name in Application.model_fields if name not in Applicant.model_fields]

Columns = dict[str, Floats]


@dataclass(frozen=True)
class Audience:
    """The users of one application who offload at some allowed fee, least slack first.

    A user's need is the servers per member of a group in which it has the least slack.
    """

    application: Application
    users: Indices
    top_fee: Floats
    """The highest fee at which each still offloads."""
    slack_s: Floats
    edge_need: Floats
    cloud_need: Floats


class Takers(NamedTuple):
    """One application's users at one fee, as its `base_fee` varies. They are in order of slack."""

    hours: Floats
    top_base_fee: Floats
    offloads: Mask
    audience: Audience
    """Those who offload, with the highest `base_fee` that each accepts as its top fee."""


class Demand:
    """Money is over the horizon. The arrays `*_by_fee` list users as a falling fee wins them."""

    def __init__(self, scenario: OffloadScenario) -> None:
        policy = self.policy = scenario.offload
        self.edge_cost = policy.edge_server_cost * policy.horizon_hours
        self.cloud_cost = policy.cloud_server_cost * policy.horizon_hours

        self._apps = apps = scenario.applications
        self.optional = [scenario.may_refuse(app) for app in apps]
        self.refused: frozenset[int] = frozenset()

        position = {app.id: index for index, app in enumerate(apps)}
        app_of = np.array([position[user.application] for user in scenario.users], np.intp)
        figures = _columns(scenario.users, _USER_FIGURES)
        for name, column in _columns(apps, _APP_FIGURES).items():
            figures[name] = column[app_of]
        with np.errstate(all="ignore"):
            slack_s = _slack_s(figures)
            self.can_stay_local, top_fee, self.breakpoints = _choices(figures, slack_s)
            edge_need = _need(figures["requests_per_s"], figures["edge_time_s"], slack_s)
            cloud_need = _need(figures["requests_per_s"], figures["cloud_time_s"], slack_s)
        self._app_of, self._figures = app_of, figures
        self._top_fee, self._needs = top_fee, (slack_s, edge_need, cloud_need)
        self._hours = figures["session_s"] / 3600

        willing = np.flatnonzero(top_fee >= policy.min_fee)
        by_slack = willing[np.lexsort((slack_s[willing], app_of[willing]))]
        starts = np.searchsorted(app_of[by_slack], np.arange(len(position) + 1))
        self.audiences = [
            self._audience(app, by_slack[starts[app] : starts[app + 1]]) for app in range(len(apps))
        ]
        self._line_up(willing[np.argsort(-top_fee[willing], kind="stable")])

    def _audience(self, app: int, users: Indices, top_fee: Floats | None = None) -> Audience:
        top_fee = self._top_fee[users] if top_fee is None else top_fee
        return Audience(self._apps[app], users, top_fee, *(need[users] for need in self._needs))

    def _line_up(self, by_fee: Indices) -> None:
        self._by_fee = by_fee
        self.top_fee_by_fee = self._top_fee[by_fee]
        self.application_by_fee = self._app_of[by_fee]
        self.edge_need_by_fee, self.cloud_need_by_fee = (need[by_fee] for need in self._needs[1:])
        base = self._figures["base_fee"] * self._hours
        self.gained_by_fee = np.where(self.can_stay_local, 0.0, base)[by_fee]
        """The base fee of each user who would otherwise leave."""
        self.slope_by_fee = (self._figures["fee_multiplier"] * self._hours)[by_fee]
        local = self.can_stay_local
        self.local_revenue = np.bincount(self._app_of[local], base[local], len(self._apps))
        """By application, if nobody offloads."""
        self._base_revenue = base[local].sum() + running_total(self.gained_by_fee)
        self._revenue_per_fee = running_total(self.slope_by_fee)

    def without(self, refused: Set[int]) -> "Demand":
        """The demand that is left when those applications' users can neither run nor offload."""
        if not refused:
            return self
        rest, stays = copy.copy(self), ~np.isin(self._app_of, list(refused))
        rest.refused = self.refused | refused
        rest.can_stay_local = self.can_stay_local & stays
        rest.breakpoints = np.where(np.tile(stays, 2), self.breakpoints, -np.inf)
        rest.audiences = [
            self._audience(app, audience.users[:0]) if app in refused else audience
            for app, audience in enumerate(self.audiences)
        ]
        rest._line_up(self._by_fee[stays[self._by_fee]])
        return rest

    def revenue_by_application(self, fee: float) -> Floats:
        users = int(self.offloading(np.array([fee]))[0])
        paid = self.gained_by_fee[:users] + fee * self.slope_by_fee[:users]
        offloaded = np.bincount(self.application_by_fee[:users], paid, len(self._apps))
        return (self.local_revenue + offloaded).astype(float)

    def takers(self, app: int, fee: float) -> Takers:
        """A user pays `base_fee` in both modes, so that decides only whether the user stays."""
        users = np.flatnonzero(self._app_of == app)
        users = users[np.argsort(self._needs[0][users], kind="stable")]
        figures = {name: column[users] for name, column in self._figures.items()}
        figures["base_fee"] = np.zeros(len(users))
        weight = figures["fee_weight"]
        with np.errstate(all="ignore"):
            local, top_fee, _ = _choices(figures, self._needs[0][users])
            offloads = top_fee >= fee
            offload_cost = _fits_and_cost(figures, "offload")[1] + _data_cost(figures)
            offload_cost += weight * figures["fee_multiplier"] * fee
            cost = np.where(offloads, offload_cost, _fits_and_cost(figures, "local")[1])
            top = np.where(weight > 0, (figures["value_per_hour"] - cost) / weight, np.inf)
        top = np.where(offloads | local, np.maximum(top, 0.0), -np.inf)
        audience = self._audience(app, users[offloads], top[offloads])
        return Takers(self._hours[users], top, offloads, audience)

    def candidate_fees(self) -> Floats:
        """The fees that can be optimal, falling: `max_fee`, and each user's top fee below it."""
        return np.unique(np.append(self.top_fee_by_fee, np.inf).clip(max=self.policy.max_fee))[::-1]

    def offloading(self, fees: Floats) -> Indices:
        """How many users offload at each fee."""
        return np.searchsorted(-self.top_fee_by_fee, -fees, side="right")

    def revenue(self, fees: Floats) -> Floats:
        users = self.offloading(fees)
        revenue: Floats = self._base_revenue[users] + fees * self._revenue_per_fee[users]
        return revenue


def running_total(values: Floats) -> Floats:
    """Entry n is the sum of the first n values."""
    totals = np.zeros(len(values) + 1)
    values.cumsum(out=totals[1:])
    return totals


def _columns(records: tuple[Any, ...], names: list[str]) -> Columns:
    values = chain.from_iterable(map(attrgetter(*names), records))
    table = np.fromiter(values, float, len(records) * len(names)).reshape(-1, len(names))
    return dict(zip(names, table.T, strict=True))


def _slack_s(figures: Columns) -> Floats:
    payload_mb = figures["payload_mb"]
    upload_s = np.where(payload_mb > 0, 8 * payload_mb / figures["bandwidth_mbps"], 0.0)
    return figures["max_response_s"] - figures["offload_time_s"] - upload_s


def _need(requests_per_s: Floats, service_s: Floats, slack_s: Floats) -> Floats:
    """rate × service × slack / (slack − service), in a form that never rises with the slack."""
    need = requests_per_s * service_s * (1 + service_s / (slack_s - service_s))
    need = np.where(requests_per_s > 0, np.maximum(need, 2 * ROUNDING), 0.0)
    return np.where(slack_s > service_s, need, IMPOSSIBLE)


def _fits_and_cost(figures: Columns, mode: str) -> tuple[Mask, Floats]:
    """Whether a mode fits each device, and its cost per hour before data and the extra fee."""
    rate, session_s, weight = figures["requests_per_s"], figures["session_s"], figures["fee_weight"]
    power_w = figures[f"{mode}_power_w"]
    fits = rate * (session_s * session_s) * power_w <= figures["energy_j"]
    fits &= figures[f"{mode}_memory_mb"] <= figures["memory_mb"]
    energy_cost = figures["energy_price_per_kwh"] * rate * session_s * power_w / 1000
    return fits, weight * figures["base_fee"] + (1 - weight) * energy_cost


def _data_cost(figures: Columns) -> Floats:
    mb_per_hour = 3600 * figures["requests_per_s"] * figures["payload_mb"]
    return mb_per_hour * figures["data_price_per_mb"]


def _choices(figures: Columns, slack_s: Floats) -> tuple[Mask, Floats, Floats]:
    """Who would run locally, each user's top fee, and every dropping and changing point."""
    local_fits, local_cost = _fits_and_cost(figures, "local")
    offload_fits, offload_cost = _fits_and_cost(figures, "offload")
    offload_cost += _data_cost(figures)
    value = figures["value_per_hour"]
    local = local_fits & (figures["local_time_s"] <= figures["max_response_s"])
    local &= local_cost <= value
    cost_per_fee = figures["fee_weight"] * figures["fee_multiplier"]

    def break_even(alternative: Floats) -> Floats:
        margin = alternative - offload_cost
        regardless = np.where(margin >= 0, np.inf, -np.inf)
        return np.where(cost_per_fee > 0, margin / cost_per_fee, regardless)

    dropping, changing = break_even(value), break_even(local_cost)
    able = offload_fits & (slack_s > figures["cloud_time_s"])
    top_fee = np.where(able, np.where(local, changing, dropping), -np.inf)
    return local, top_fee, np.concatenate((dropping, changing))
