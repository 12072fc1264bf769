import pytest

from controlplane.mechanisms.registry import MECHANISMS
from tests.cli.commands import edgemarket, refusal
from tests.cli.scenarios import MARKET, generated, save


def cells(done):
    return [cell for table in done.json["tables"] for row in table["rows"] for cell in row]


@pytest.mark.parametrize("name", MECHANISMS)
def test_every_mechanism_explains_a_node_and_a_service(name, tmp_path):
    document = generated(name).json
    scenario = save(tmp_path, document)
    plan = edgemarket("plan", scenario, "--time-limit", 0.3, "-o", "json").json
    given = (scenario, "--plan", save(tmp_path, plan, "plan.json"), "--time-limit", 0.3)
    node = document["nodes"][0]["id"] if document["nodes"] else "edge"
    service = document[MECHANISMS[name].buyer_field][0]["id"]
    for question in (("--node", node), ("--service", service)):
        tables = edgemarket("explain", *given, *question, "-o", "json").json["tables"]
        assert any(table["rows"] for table in tables)
        assert all(len(row) == len(table["columns"]) for table in tables for row in table["rows"])


def test_a_scenario_is_planned_on_the_spot(tmp_path):
    scenario = save(tmp_path, MARKET)
    answer = cells(edgemarket("explain", scenario, "--node", "n2", "-o", "json"))
    assert {"small", "large"} <= set(answer)
    assert pytest.approx(2) in answer
    shown = edgemarket("explain", scenario, "--service", "small").stdout
    assert shown.startswith("market plan, optimal: profit 5")
    assert "n2" in shown


def test_a_plan_of_another_scenario_is_not_explained(tmp_path):
    plan = edgemarket("plan", save(tmp_path, MARKET), "-o", "json").json
    other = save(tmp_path, MARKET | {"services": MARKET["services"][:1]})
    flags = ("--plan", save(tmp_path, plan, "plan.json"), "--node", "n1")
    assert "the plan is not valid" in edgemarket("explain", other, *flags, status=1).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "either --node or --service"),
        (("--node", "n1", "--service", "small"), "either --node or --service"),
        (("--service", "smal"), "did you mean 'small'?"),
        (("--node", "n1", "--epoch", 3), "--epoch: is for a running pool"),
        (("--node", "n1", "--plan", "p.json", "--method", "ces"), "--method: is for a scenario"),
    ],
)
def test_bad_questions(tmp_path, flags, message):
    assert message in refusal("explain", save(tmp_path, MARKET), *flags)
