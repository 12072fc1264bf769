"""A client's standing order: the buyer that mechanisms see, and what only the runtime needs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from controlplane.mechanisms.interface import Buyer
from controlplane.mechanisms.registry import AnyMechanism
from edgemarket.internal.schema import (
    InputError,
    Integer,
    Model,
    Number,
    Violation,
    parse,
    suggestion,
)
from edgemarket.internal.settings import Seconds

OPERATOR_FIELDS = ("priority", "placement_cost")
"""Fields of a buyer that its owner cannot change."""

_DEFAULTS = {"size_gb": 0, "placement_cost": 0}
_BUDGETS = (("budget",), ("bid", "budget"))


class Workload(Model):
    image: Annotated[str, Field(max_length=512, pattern=r"^([A-Za-z0-9][\w.:/@-]*)?$")] = ""
    command: Annotated[str, Field(max_length=128)] = ""
    port: Annotated[Integer, Field(ge=0, le=65535)] = 0


class Measurement(Model):
    headroom: Annotated[Number, Field(gt=0, le=10)] = 0.2
    smoothing_s: Seconds = 120


class _Extras(Model):
    workload: Workload | None = None
    measured: Measurement | None = None


@dataclass(frozen=True)
class Order:
    document: Mapping[str, Any]
    """As it was submitted, which is how it is stored."""
    buyer: Buyer
    workload: Workload | None
    measured: Measurement | None


def read_order(
    mechanism: AnyMechanism,
    document: Mapping[str, Any],
    defaults: Mapping[str, Any],
    budget_cap: float | None = None,
) -> Order:
    """Check a document by itself, not yet against its pool. Budgets are cut to `budget_cap`."""
    known = mechanism.buyer_type.model_fields
    fields = {k: v for k, v in {**_DEFAULTS, **defaults}.items() if k in known} | dict(document)
    extra = {name: fields.pop(name) for name in _Extras.model_fields if name in fields}
    found = [
        Violation(name, f"has no use in a {mechanism.name} pool")
        for name in fields
        if name not in known
    ]
    if "measured" in extra and not fields.get("demand"):
        found.append(Violation("measured", "needs a demand to start from"))
    if is_private(document) and not mechanism.takes_private_bids:
        found.append(Violation("bid.private", f"a {mechanism.name} pool takes declared bids only"))
    if found:
        raise InputError(found)
    for path in budgets_over(fields, budget_cap):
        fields = _replaced(fields, path, budget_cap)
    extras = parse(_Extras, extra)
    workload = extras.workload
    if workload and not (workload.image or workload.command):
        raise InputError.of("workload", "needs an image or a command")
    return Order(document, parse(mechanism.buyer_type, fields), workload, extras.measured)


def is_private(document: Mapping[str, Any]) -> bool:
    return bool(document.get("bid", {}).get("private"))


def budgets_over(document: Mapping[str, Any], cap: float | None) -> list[tuple[str, ...]]:
    """The paths of the budgets that exceed `cap`."""

    def amount(path: tuple[str, ...]) -> Any:
        value: Any = document
        for name in path:
            value = value.get(name, {})
        return value or 0

    return [] if cap is None else [path for path in _BUDGETS if amount(path) > cap]


def _replaced(document: dict[str, Any], path: tuple[str, ...], value: object) -> dict[str, Any]:
    first, rest = path[0], path[1:]
    return document | {first: _replaced(document[first], rest, value) if rest else value}


def defaults_problems(mechanism: AnyMechanism, defaults: Mapping[str, Any]) -> Iterator[Violation]:
    """What is wrong with a pool's `service_defaults`."""
    known = mechanism.buyer_type.model_fields
    allowed = [name for name in {*OPERATOR_FIELDS, *_DEFAULTS} if name in known]
    for name in defaults:
        if name not in allowed:
            yield Violation(name, f"unknown field; {suggestion(name, allowed)}")
    try:
        parse(mechanism.buyer_type, {k: v for k, v in defaults.items() if k in allowed})
    except InputError as error:
        yield from (violation for violation in error.violations if violation.field in defaults)
