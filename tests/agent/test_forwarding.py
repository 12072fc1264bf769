"""The forwarding file and its reload command."""

import json

import psutil
import pytest

from edgeagent.config import AgentConfig
from edgeagent.forwarding import ForwardingError, ForwardingTable
from edgemarket.internal.schema import parse
from edgemarket.v1.agent_pb2 import DesiredState, Forwarding, ForwardingRule
from tests.agent.harness import AWKWARD_ID, until

RULE = {"request": AWKWARD_ID, "node": "n2", "path": ["a", "b"], "share": 0.25, "rate_gbps": 1.5}
TABLE = Forwarding(
    capacity_gbps=40, rules=[ForwardingRule(**RULE, next_site="b"), ForwardingRule(**RULE)]
)


def test_a_table_is_written_and_reloaded_when_it_changes_and_after_a_restart(make_node, tmp_path):
    file, loaded = tmp_path / "table.json", tmp_path / "loaded"
    reload = ["sh", "-c", 'grep capacity "$0" >> "$1"', str(file), str(loaded)]
    forwarding = {"file": str(file), "reload": reload, "interface": "lo"}
    node = make_node(max_gbps=50, forwarding=forwarding).start()
    node.desire(forwarding=TABLE)
    report = node.acknowledged()
    assert (report.error, report.max_gbps, report.HasField("ingress_gbps")) == ("", 50, True)
    assert json.loads(file.read_text()) == {
        "version": 1,
        "pool": "edge",
        "node": "n1",
        "capacity_gbps": 40,
        "rules": [RULE | {"next_site": "b"}, RULE | {"next_site": None}],
    }
    node.desire(forwarding=TABLE)
    node.acknowledged()
    assert loaded.read_text().count("40") == 1

    node.kill()
    file.unlink()
    assert node.start().report().applied_sequence == 2
    assert loaded.read_text().count("40") == 2

    node.desire()
    node.acknowledged()
    assert json.loads(file.read_text())["rules"] == []
    assert loaded.read_text().endswith('"capacity_gbps": 0.0,\n')


def test_failures_are_reported_and_retried_and_only_a_written_table_is_acknowledged(
    make_node, tmp_path
):
    file, healthy = tmp_path / "absent" / "table.json", tmp_path / "healthy"
    forwarding = {"file": str(file), "reload": ["cat", str(healthy)]}
    node = make_node(forwarding=forwarding).start()
    node.desire(forwarding=TABLE)
    report = node.report(lambda report: report.error)
    assert report.error.startswith(f"cannot write the forwarding table to {file}")
    assert report.applied_sequence == 0

    file.parent.mkdir()
    report = node.acknowledged()
    assert file.exists()
    assert report.error.startswith(f"the reload command exited with status 1: cat: {healthy}")
    healthy.touch()
    node.acknowledged(lambda report: not report.error)


def table_of(folder, **forwarding):
    data = {"version": 1, "id": "n1", "pool": "edge", "driver": "simulated", "state_dir": folder}
    return ForwardingTable(parse(AgentConfig, data | {"forwarding": forwarding}))


async def test_a_reload_that_hangs_is_killed_with_its_children(tmp_path):
    marker = f"120.{psutil.Process().pid}"
    table = table_of(tmp_path, reload=["sh", "-c", f"sleep {marker} & wait"], reload_timeout_s=0.2)
    await table.write(DesiredState(forwarding=TABLE))
    with pytest.raises(ForwardingError, match=r"took over 0\.2 s"):
        await table.reload()
    until(
        lambda: all(
            p.info["cmdline"] != ["sleep", marker] for p in psutil.process_iter(["cmdline"])
        )
    )


async def test_a_missing_reload_command_matters_only_once_there_is_a_table(tmp_path):
    table = table_of(tmp_path, reload=["/no/such/program"])
    await table.write(DesiredState(sequence=1))
    await table.reload()
    assert not list(tmp_path.iterdir())
    await table.write(DesiredState(forwarding=Forwarding()))
    assert (tmp_path / "forwarding.json").exists()
    with pytest.raises(ForwardingError, match="cannot start"):
        await table.reload()
