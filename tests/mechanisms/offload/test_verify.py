"""What the verifier rejects."""

import pytest

from edgemarket.internal.schema import parse
from tests.mechanisms.offload.scenarios import OFFLOAD, application, document, load, planned, user

SCENARIO = load(
    document(
        [application(avoid_nodes=["z"]), application("idle")],
        [
            *(user(f"u{n}") for n in range(5)),
            user("tight", offload_time_s=2.6),
            user("local", memory_mb=2),
            user("poor", value_per_hour=1),
        ],
        {"x": 2, "y": 2, "z": 2},
    )
)


def faults(path, value):
    data = target = planned(SCENARIO).document()
    *parents, last = path.split(".")
    for key in parents:
        target = target[key]
    if value is ...:
        del target[last]
    else:
        target[last] = value
    return "\n".join(OFFLOAD.verify(SCENARIO, parse(OFFLOAD.plan_type, data)))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("fee", 1e308, "outside 0.0 to 20.0"),
        ("fee", -1, "outside"),
        ("fee", 8.001, "would choose none"),
        ("users.u0", ..., "user 'u0' is missing"),
        ("users.ghost", "edge", "user 'ghost' is unknown"),
        ("users.local", "none", "would choose local"),
        ("users.local", "cloud", "would choose local"),
        ("users.poor", "edge", "would choose none"),
        ("users.u0", "local", "planned as local"),
        ("users.tight", "edge", "'tight' misses the response limit"),
        ("applications.idle", ..., "application 'idle' is missing"),
        ("applications.app.edge_servers", 3, "misses the response limit with 3 servers"),
        ("applications.app.cloud_servers", 0, "have no server"),
        ("applications.app.cloud_servers", 10**60, "the profit is"),
        ("applications.app.edge_response_s", 0.6, "does not match"),
        ("applications.app.edge_response_s", 0, "does not match"),
        ("applications.idle.edge_response_s", 1, "predicted for no users"),
        ("applications.idle.edge_servers", 2**63 - 1, "edge servers are used, of 6"),
        ("applications.app.nodes", {}, "has 0 of 4 servers on nodes"),
        ("applications.app.nodes", {"x": 3, "y": 1}, "has room for 2"),
        ("applications.app.nodes", {"x": 2, "z": 2}, "which it avoids"),
        ("applications.app.nodes", {"x": 2, "w": 2}, "node 'w' is unknown"),
        ("profit", 1e308, "the profit is"),
        ("bound", 1, "below the profit"),
        ("bound", 100, "does not prove it"),
        ("bound", None, "does not prove it"),
        ("fee_curve", [{"fee": 21, "profit": 0, "status": "feasible"}], "out of range"),
        ("fee_curve", [{"fee": 1, "profit": 99, "status": "feasible"}], "above the bound"),
    ],
)
def test_a_wrong_plan_is_rejected(path, value, message):
    assert message in faults(path, value)


def test_many_faults_make_a_short_report():
    scenario = load(document([application()], [user(f"u{n}") for n in range(100)]))
    found = OFFLOAD.verify(scenario, planned(scenario).model_copy(update={"users": {}}))
    assert found[20:] == ["and 80 more like the last"]
