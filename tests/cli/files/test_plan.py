import pytest

from controlplane.cli.files.plan import read_scenario
from controlplane.mechanisms.registry import MECHANISMS, parse_scenario
from tests.cli.commands import edgemarket, refusal
from tests.cli.scenarios import MARKET, PRICING, generated, save


@pytest.mark.parametrize("name", MECHANISMS)
def test_generated_yaml_reads_back_as_the_json_does(name, tmp_path):
    (tmp_path / "scenario.yaml").write_text(generated(name, "--yaml").stdout)
    assert read_scenario(tmp_path / "scenario.yaml") == parse_scenario(generated(name).json)


def test_a_plan_verifies_until_it_is_changed(tmp_path):
    scenario = save(tmp_path, MARKET)
    plan = edgemarket("plan", scenario, "-o", "json").json
    assert [node["spot_price"] for node in plan["nodes"].values()] == pytest.approx([1, 2, 2])
    assert "valid" in edgemarket("verify", scenario, save(tmp_path, plan, "plan.json")).stdout
    plan["services"]["small"]["spot"]["n1"] = 1
    done = edgemarket("verify", scenario, save(tmp_path, plan, "plan.json"), status=1)
    assert "n1" in done.stderr


def test_a_previous_plan_is_of_the_same_mechanism(tmp_path):
    plan = save(tmp_path, edgemarket("plan", save(tmp_path, MARKET), "-o", "json").json, "p.json")
    assert "is a market plan" in refusal("plan", save(tmp_path, PRICING), "--previous", plan)


def test_an_error_names_the_file_the_field_and_the_line(tmp_path):
    path = tmp_path / "city.yaml"
    path.write_text("version: 1\nmechanism: market\nservices: []\nnodes:\n- id: a\n  vcpus: -1\n")
    rule = "should be greater than or equal to 0, got -1"
    assert refusal("plan", path) == f"error: {path}: nodes[0].vcpus: {rule} (line 6)\n"


@pytest.mark.parametrize("limit", ["0", "-1", "nan", "inf"])
def test_a_time_limit_is_a_positive_number(tmp_path, limit):
    assert "--time-limit" in refusal("plan", save(tmp_path, MARKET), "--time-limit", limit)
