"""The console's view of one plan, as an HTML file that needs no controller and no network."""

from pathlib import Path

from controlplane.api.console.encoding import encode
from controlplane.api.console.page import page
from controlplane.api.console.view import plan_view
from controlplane.mechanisms.interface import Plan
from controlplane.mechanisms.registry import MECHANISMS
from controlplane.scenario.types import Scenario
from edgemarket.internal.schema import InputError


def write_report(path: Path, scenario: Scenario, plan: Plan, title: str = "") -> None:
    """Raises InputError if the file cannot be written."""
    view = plan_view(scenario, plan, MECHANISMS[scenario.mechanism].outcome(scenario, plan))
    try:
        path.write_bytes(page(encode({"title": title or path.stem, "plan": view})))
    except OSError as error:
        raise InputError.of("", f"cannot write: {error.strerror}", str(path)) from None
