"""Files, questions and `get` against a running pool whose ids tempt a reader to change them."""

import pytest

from controlplane.cli.files.plan import read_scenario
from controlplane.mechanisms.registry import parse_scenario
from tests.cli.commands import edgemarket, refusal
from tests.cli.test_process import HEAVY, modules_loaded_by
from tests.support.processes import Dev

IDS = ["no", "010", "1.10", "null", "1e-5", "<<", "Zürich"]
SCENARIO = """
version: 1
mechanism: market
nodes:
  - {id: no, vcpus: 4, reserve_price: 1e-5}
  - {id: 010, vcpus: 4}
  - {id: 1.10, vcpus: 4}
  - {id: "null", vcpus: 4}
  - {id: 1e-5, vcpus: 4}
  - {id: "<<", vcpus: 4}
  - {id: Zürich, vcpus: 4}
services:
  - id: 007
    bid: {budget: 7, values: {no: 1, 010: 1, 1.10: 1, null: 1, 1e-5: 1, "<<": 1, Zürich: 1e-05}}
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    (folder / "odd.yaml").write_text(SCENARIO, encoding="utf-8")
    with Dev(folder, folder / "odd.yaml", "--epoch", 600) as dev:
        dev.wait_until_settled(planned_nodes=len(IDS))
        dev.trigger()
        yield ("--server", dev.grpc)


def test_get_scenario_gives_a_file_that_reads_back_the_same(server, tmp_path):
    (tmp_path / "got.yaml").write_text(edgemarket("get", "scenario", *server).stdout, "utf-8")
    scenario = read_scenario(tmp_path / "got.yaml")
    assert scenario == parse_scenario(edgemarket("get", "scenario", "-o", "json", *server).json)
    assert {node.id: node.reserve_price for node in scenario.nodes} == dict.fromkeys(IDS, 0) | {
        "no": 1e-5
    }
    (service,) = scenario.services
    assert (service.id, service.bid.values) == ("007", dict.fromkeys(IDS, 1) | {"Zürich": 1e-5})


def test_a_running_pool_is_explained(server):
    answer = edgemarket("explain", "--node", "010", "-o", "json", *server).json
    assert answer["epoch"] >= 1
    assert any("007" in row for table in answer["tables"] for row in table["rows"])
    shown = edgemarket("explain", "--service", "007", "--epoch", answer["epoch"], *server).stdout
    assert shown.startswith(f"epoch {answer['epoch']}: market plan")
    assert "1.10" in shown


def test_an_argument_that_is_not_utf8_is_refused(server):
    assert "is not valid text" in refusal("get", "placement", "\udcff", *server)


@pytest.mark.parametrize("what", ["plan", "scenario", "nodes"])
def test_get_loads_no_solver(server, what):
    # A market's table of fairness is worked out with arrays.
    allowed = {"numpy", "scipy"} if what == "plan" else set()
    assert modules_loaded_by("get", what, *server) & HEAVY <= allowed
