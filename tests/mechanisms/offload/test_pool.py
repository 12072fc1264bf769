"""What a running pool relies on: the hooks, the outcome, and surviving odd input."""

import random
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controlplane.mechanisms.contents import Contents
from controlplane.mechanisms.interface import Deadline
from edgemarket.internal.schema import InputError
from tests.mechanisms.offload.scenarios import (
    OFFLOAD,
    application,
    document,
    generated,
    load,
    planned,
    small,
    user,
)

CONFIG = {
    "version": 1,
    "mechanism": "offload",
    "offload": {
        "min_fee": 1,
        "max_fee": 9,
        "edge_server_cost": 0.1,
        "cloud_server_cost": 2,
        "horizon_s": 900,
        "vcpus_per_server": 0.1,
    },
}


def test_importing_the_mechanism_loads_no_numeric_library():
    code = "import sys, controlplane.mechanisms.offload.mechanism; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_edge_servers_come_from_the_live_nodes():
    nodes = [OFFLOAD.node_type(id="a", vcpus=0.3), OFFLOAD.node_type(id="b", vcpus=0.29)]
    scenario = OFFLOAD.assemble(OFFLOAD.frame(CONFIG), Contents(nodes, []))
    assert scenario.offload.edge_servers == 3 + 2
    assert load(scenario.document()) == scenario
    with pytest.raises(InputError, match=r"offload\.edge_servers: comes from the live nodes"):
        OFFLOAD.frame(CONFIG | {"offload": CONFIG["offload"] | {"edge_servers": 5}})


@pytest.mark.parametrize("servers", [0, 3, 8, 301])
def test_a_file_without_nodes_is_taken_apart_into_an_equal_pool(servers):
    data = generated().document()
    data["offload"] |= {"edge_servers": servers, "vcpus_per_server": 0.7}
    scenario = load(data)
    frame, contents = OFFLOAD.take_apart(scenario)
    assert OFFLOAD.frame(frame.document()) == frame
    assert len(contents.nodes) == min(servers, 8)
    again = OFFLOAD.assemble(frame, contents)
    assert again.model_copy(update={"nodes": ()}) == scenario
    assert planned(again).profit == pytest.approx(planned(scenario).profit)


@pytest.mark.parametrize("method", OFFLOAD.methods)
def test_an_empty_pool_has_a_plan(method):
    frame = OFFLOAD.frame(CONFIG)
    apps, nodes = [OFFLOAD.buyer_type(**application())], [OFFLOAD.node_type(id="a", vcpus=1)]
    for contents in (Contents([], []), Contents(nodes, []), Contents([], apps)):
        scenario = OFFLOAD.assemble(frame, contents)
        plan = planned(scenario, method, previous=planned(generated(nodes=2)))
        assert plan.profit == OFFLOAD.outcome(scenario, plan).profit == 0


@pytest.mark.parametrize("nodes", [None, {"x": 5}])
def test_the_outcome_is_the_plan_per_hour(nodes):
    users = [*(user(f"u{n}") for n in range(6)), user("local", memory_mb=2, session_s=900)]
    policy = {"edge_servers": 2, "vcpus_per_server": 2, "horizon_s": 1800}
    scenario = load(document([application()], users, nodes, **policy))
    plan = planned(scenario)
    outcome = OFFLOAD.outcome(scenario, plan)
    assert outcome.profit / 2 == pytest.approx(plan.profit)
    service = outcome.services["app"]
    (held,) = service.allocations.values()
    assert (held.posted_vcpus, held.replicas, held.placement_cost) == (4, 2, 0.2)
    assert (service.direct_charge, outcome.cloud_cost) == (2 * 60.5, 2)
    assert service.details["servers"] == {
        "edge_servers": 2,
        "cloud_servers": 1,
        "edge_users": 3,
        "cloud_users": 3,
        "local_users": 1,
        "local_fee": 2,
        "offload_fee": 10,
    }
    assert (outcome.details, outcome.parts["local"]) == ({"fee": 8}, "local")
    gauges = {gauge.name: gauge.values for gauge in outcome.gauges}
    assert gauges["offload_cloud_servers_wanted"] == {("app",): 1}
    assert {label for g in outcome.gauges for label in g.labels} == {"application", "mode"}
    for table in OFFLOAD.tables(scenario, plan):
        assert {len(row) for row in table.rows} == {len(table.columns)}


@pytest.mark.parametrize(
    ("part", "field", "value"),
    [
        ("offload", "max_fee", 0.5),
        ("offload", "horizon_s", 0),
        ("offload", "vcpus_per_server", 0),
        ("offload", "edge_servers", 5),
        ("applications", "edge_time_s", 0),
        ("applications", "cloud_time_s", 0),
        ("applications", "avoid_nodes", ["y"]),
        ("users", "session_s", 0),
        ("users", "fee_weight", 1.5),
        ("users", "application", "other"),
        ("nodes", "site", "nowhere"),
    ],
)
def test_nonsense_is_refused_by_field(part, field, value):
    data = document([application()], [user("u")], {"x": 4}, min_fee=1)
    (data[part] if part == "offload" else data[part][0])[field] = value
    with pytest.raises(InputError) as caught:
        load(data)
    place = part if part == "offload" else f"{part}[0]"
    assert [violation.field for violation in caught.value.violations] == [f"{place}.{field}"]


def with_extremes(seed):
    """A small scenario in which a few figures are zero, tiny or huge."""
    draw, data = random.Random(seed), small(seed, most_users=12)
    for _ in range(draw.randint(1, 12)):
        record = draw.choice([data["offload"], *data["applications"], *data["users"]])
        field = draw.choice([name for name in record if name not in ("id", "application")])
        old, record[field] = record[field], draw.choice((0, 5e-324, 1e-200, 1e-9, 1, 1e6, 1e12))
        try:
            load(data)
        except InputError:
            record[field] = old
    return load(data)


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(seed=st.integers(0, 10**6))
def test_extreme_figures_never_fail_the_plan(seed):
    scenario = with_extremes(seed)
    scenario = OFFLOAD.assemble(*OFFLOAD.take_apart(scenario))
    plan = planned(scenario)
    assert plan.status == "optimal"
    outcome = OFFLOAD.outcome(scenario, plan)
    margin = 1e-9 * (outcome.revenue + outcome.cost) * scenario.offload.horizon_hours + 1e-30
    assert abs(outcome.profit * scenario.offload.horizon_hours - plan.profit) <= margin
    assert planned(scenario, "tabu").profit <= plan.profit + margin


def test_a_user_with_almost_no_slack_is_priced_out():
    users = [user("a"), user("b", offload_time_s=2.75 - 1e-15, value_per_hour=9)]
    assert planned(load(document([application()], users))).users == {"a": "edge", "b": "none"}


def test_a_device_without_bandwidth_stays_local():
    users = [user("u", bandwidth_mbps=0, memory_mb=2)]
    assert planned(load(document([application(payload_mb=1)], users))).users == {"u": "local"}


EXPLAINED = [
    *(user(f"u{n}") for n in range(5)),
    user("rich", value_per_hour=12),
    user("local", memory_mb=2),
    user("poor", value_per_hour=3),
]


@pytest.mark.parametrize(("nodes", "name"), [(None, "edge"), ({"x": 2, "y": 0}, "x")])
def test_a_node_is_explained_by_what_a_server_and_other_fees_would_earn(nodes, name):
    scenario = load(document([application()], EXPLAINED, nodes, edge_servers=2))
    plan = planned(scenario)
    runs, cases = OFFLOAD.explain_node(scenario, plan, name, Deadline(200))
    assert runs.rows == [("app", 2, 2, 0.2)]
    profits = {(row[0], row[1]): row[3] for row in cases.rows}
    for case, fee, policy in (
        ("one more edge server", 8, {"edge_servers": 3}),
        ("one fewer edge server", 8, {"edge_servers": 1}),
        ("a higher fee", 10, {"edge_servers": 2, "min_fee": 10, "max_fee": 10}),
        ("a lower fee", 1, {"edge_servers": 2, "min_fee": 1, "max_fee": 1}),
    ):
        expected = planned(load(document([application()], EXPLAINED, **policy))).profit
        assert profits[case, fee] == pytest.approx(expected)
    with pytest.raises(InputError, match="unknown node"):
        OFFLOAD.explain_node(scenario, plan, "nowhere", Deadline(1))


def test_an_application_is_explained_by_its_users_reasons():
    scenario = load(document([application()], [*EXPLAINED, user("tight", offload_time_s=2.6)]))
    reasons, servers = OFFLOAD.explain_service(scenario, planned(scenario), "app")
    assert reasons.rows == [
        ("local", 1, "running locally is cheaper"),
        ("edge", 6, "locally: too little memory"),
        ("cloud", 1, "locally: too little memory; the edge is too slow for it"),
        ("none", 1, "locally: too little memory; offloaded: costs more than its value"),
    ]
    assert [row[:3] for row in servers.rows] == [("edge", 6, 4), ("cloud", 1, 1)]
