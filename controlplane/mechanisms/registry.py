"""The mechanisms by name, and reading the documents whose type depends on one."""

from typing import Any

from controlplane.mechanisms.interface import Mechanism, Plan
from controlplane.mechanisms.market.mechanism import Market
from controlplane.mechanisms.network.mechanism import Network
from controlplane.mechanisms.offload.mechanism import Offload
from controlplane.mechanisms.pricing.mechanism import Pricing
from controlplane.scenario.types import Scenario
from edgemarket.internal.schema import InputError, parse, suggestion

AnyMechanism = Mechanism[Any, Any]

MECHANISMS: dict[str, AnyMechanism] = {
    Pricing.name: Pricing(),
    Market.name: Market(),
    Network.name: Network(),
    Offload.name: Offload(),
}


def parse_scenario(data: object, source: str = "") -> Scenario:
    scenario: Scenario = parse(mechanism_of(data, source).scenario_type, data, source)
    return scenario


def parse_plan(data: object, source: str = "") -> Plan:
    plan: Plan = parse(mechanism_of(data, source).plan_type, data, source)
    return plan


def mechanism_of(data: object, source: str = "") -> AnyMechanism:
    if not isinstance(data, dict):
        raise InputError.of("", "should be a mapping with `version` and `mechanism`", source)
    name = data.get("mechanism")
    if name is None:
        raise InputError.of("mechanism", f"is required; {suggestion('', MECHANISMS)}", source)
    if not isinstance(name, str) or name not in MECHANISMS:
        message = f"unknown mechanism {name!r}; {suggestion(str(name), MECHANISMS)}"
        raise InputError.of("mechanism", message, source)
    return MECHANISMS[name]
