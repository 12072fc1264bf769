"""Billing arithmetic, on a clock that the test holds."""

from hypothesis import given
from hypothesis import strategies as st

from controlplane.mechanisms.outcome import Allocation, NodeOutcome, Outcome, ServiceOutcome
from controlplane.runtime.billing.meter import Meter
from controlplane.runtime.nodes.state import Running
from controlplane.store.ledger import Account
from edgemarket.v1.agent_pb2 import DesiredState

HOUR = 3600
WEB, NODE = Account("service", "web"), Account("node", "n1")


def put_plan(meter, now, price=0.5, vcpus=4.0, sequence=1, **allocation):
    node = NodeOutcome(active=True, vcpus=8, price=price, fixed_cost=1, cost_per_vcpu=0.125)
    held = {"n1": Allocation(posted_vcpus=vcpus, **allocation)} if vcpus or allocation else {}
    outcome = Outcome({"n1": node}, {"web": ServiceOutcome(True, allocations=held)})
    meter.put_in_force(outcome, {"n1": DesiredState(sequence=sequence)}, now)


def report(meter, now, vcpus=4.0, sequence=1):
    meter.confirm("n1", sequence, {"web": Running(vcpus)} if vcpus else {}, now)


def due(meter, now):
    """In whole units, without the fraction of a micro-unit that is still carried."""
    return {account: round(micros / 1e6, 5) for account, micros in meter.due(now).items()}


def test_only_time_between_two_confirmations_is_charged():
    meter = Meter()
    put_plan(meter, 0)
    report(meter, 1 * HOUR, vcpus=0)
    report(meter, 2 * HOUR)
    report(meter, 3 * HOUR)
    assert due(meter, 9 * HOUR) == {WEB: 2, NODE: 2 * 1 + 0.5}


def test_a_price_change_applies_from_its_commit():
    meter = Meter()
    put_plan(meter, 0)
    report(meter, 0)
    put_plan(meter, HOUR, price=1.0)
    report(meter, 3 * HOUR)
    assert due(meter, 3 * HOUR)[WEB] == 2 + 2 * 4


def test_more_vcpus_are_charged_only_once_the_node_has_them():
    meter = Meter()
    put_plan(meter, 0, vcpus=8)
    report(meter, 0, vcpus=2)
    report(meter, HOUR, vcpus=8)
    assert due(meter, HOUR)[WEB] == 1


def test_a_withdrawn_service_pays_until_the_commit_however_late_the_node_stops_it():
    meter = Meter()
    put_plan(meter, 0)
    report(meter, 0)
    put_plan(meter, HOUR, vcpus=0, sequence=2)
    report(meter, 5 * HOUR, vcpus=0, sequence=2)
    assert due(meter, 5 * HOUR)[WEB] == 2


def test_a_crash_or_a_loss_between_reports_is_not_charged():
    meter = Meter()
    put_plan(meter, 0)
    report(meter, 0)
    report(meter, HOUR, vcpus=0)
    report(meter, 2 * HOUR)
    meter.interrupt("n1")
    report(meter, 3 * HOUR)
    assert WEB not in due(meter, 3 * HOUR)


def test_a_route_is_confirmed_by_the_acknowledgement():
    meter = Meter()
    put_plan(meter, 0, vcpus=0, sequence=2, charge=3)
    report(meter, 0, vcpus=0, sequence=1)
    report(meter, HOUR, vcpus=0, sequence=2)
    report(meter, 2 * HOUR, vcpus=0, sequence=2)
    assert due(meter, 2 * HOUR)[WEB] == 3


def test_what_a_failed_write_left_is_still_due():
    meter = Meter()
    put_plan(meter, 0)
    report(meter, 0)
    report(meter, HOUR)
    unwritten = meter.due(HOUR)
    report(meter, 2 * HOUR)
    meter.settle(unwritten)
    assert due(meter, 2 * HOUR)[WEB] == 2


@given(st.lists(st.floats(0.001, 30), min_size=1, max_size=200), st.floats(1e-6, 10))
def test_fractions_of_a_micro_unit_are_carried_and_never_rounded_up(gaps, price):
    meter, now, written = Meter(), 0.0, 0
    put_plan(meter, 0, price=price)
    report(meter, 0)
    for gap in gaps:
        report(meter, now := now + gap)
        meter.settle(micros := meter.due(now))
        written += micros.get(WEB, 0)
    exact = 4 * price * now / HOUR * 1e6
    assert -1e-3 <= exact - written < 1 + 1e-3
