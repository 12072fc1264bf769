"""A service token can leave only so many rows behind."""

from types import SimpleNamespace

import pytest

from controlplane.store import calls, schema
from controlplane.store.calls import Call


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=3600.0 * 500_000)
    monkeypatch.setattr(calls, "time", SimpleNamespace(time=lambda: clock.now))
    monkeypatch.setattr(calls, "TENANT_ENTRIES_PER_HOUR", 2)
    monkeypatch.setattr(calls, "TENANT_REQUEST_IDS", 3)
    return clock


def change(run, caller, request_id=""):
    call = Call(caller, "PutService", str(request_id), "digest", by_tenant=caller != "operator")
    run(calls.record, call, "p", "web", "")
    return call


def test_changes_beyond_the_allowance_are_counted_in_one_entry(run, clock):
    for caller in ["busy"] * 4 + ["operator"] * 4 + ["quiet", "busy"]:
        change(run, caller)
    clock.now += 3600
    for _ in range(3):
        change(run, "busy")
    assert [(e.caller, e.action, e.detail) for e in run(calls.read_audit, 0, 99)][::-1] == [
        *[("busy", "PutService", "")] * 2,
        ("busy", "MoreChanges", '{"changes": 3}'),
        *[("operator", "PutService", "")] * 4,
        ("quiet", "PutService", ""),
        *[("busy", "PutService", "")] * 2,
        ("busy", "MoreChanges", '{"changes": 1}'),
    ]


def test_a_tenant_evicts_only_its_own_request_ids_and_no_recent_one(run, clock):
    others = [change(run, "quiet", 0), *(change(run, "operator", n) for n in range(5))]
    burst = [change(run, "busy", n) for n in range(20)]
    clock.now += calls.PROMPT_RETRY_S
    burst.append(change(run, "busy", 20))
    assert all(run(calls.already_done, call) for call in burst)

    for number in range(21, 26):
        clock.now += calls.PROMPT_RETRY_S + 1
        burst.append(change(run, "busy", number))
    kept = run(lambda connection: connection.scalars(schema.calls.select()).all())
    assert set(kept) == {call.key for call in others + burst[-3:]}
