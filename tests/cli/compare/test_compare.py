import csv
import io
from xml.etree import ElementTree

import pytest

from controlplane.cli.terminal import charts
from controlplane.mechanisms.registry import MECHANISMS
from edgemarket.internal.schema import InputError
from tests.cli.commands import edgemarket, refusal
from tests.cli.scenarios import MARKET, PRICING, generated, save


@pytest.fixture
def market(tmp_path):
    return save(tmp_path, MARKET, "market.json")


@pytest.fixture
def pricing(tmp_path):
    return save(tmp_path, PRICING, "pricing.json")


def runs(*arguments, status=0):
    return edgemarket("compare", *arguments, "-o", "json", status=status).json["runs"]


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.mark.parametrize("name", MECHANISMS)
def test_every_method_gets_a_row(name, tmp_path):
    rows = runs(save(tmp_path, generated(name).json), "--time-limit", 0.3)
    assert list(dict.fromkeys(row["method"] for row in rows)) == list(MECHANISMS[name].methods)
    assert rows[0]["status"] in ("optimal", "feasible")
    margin = rows[0]["revenue_per_hour"] - rows[0]["cost_per_hour"]
    assert margin == pytest.approx(rows[0]["profit"])


def test_pricing_is_set_against_its_schemes(pricing):
    profits = {r["pricing.scheme"]: r["profit"] for r in runs(pricing) if r["method"] == "auto"}
    assert profits == pytest.approx({"dynamic": 0.4, "flat": 0.4, "average": 0.2})


def test_a_market_is_compared_by_value_and_fairness(market):
    cleared, welfare = runs(market, "--method", "auto,welfare")
    assert cleared["total_value"] == pytest.approx(5 + 16)
    assert cleared["envy_freeness_index"] == pytest.approx(1)
    assert cleared["mean_price"] == pytest.approx(5 / 3)
    assert welfare["total_value"] == pytest.approx(4 + 10 + 8)
    assert welfare["envy_freeness_index"] < 0.9


def test_sweeps_cross_each_other(pricing):
    rows = runs(pricing, "--scale", "nodes.vcpus=0.5,1,4", "--set", "nodes[n1].fixed_cost=0,0.2")
    found = {(r["nodes.vcpus factor"], r["nodes[n1].fixed_cost"]): r["profit"] for r in rows}
    sold = {0.5: 5, 1: 10, 4: 20}
    expected = {(f, cost): 0.05 * sold[f] - cost for f in sold for cost in (0, 0.2)}
    assert found == pytest.approx(expected)


def test_a_factor_applies_to_the_value_that_was_set(market):
    rows = runs(market, "--scale", "services.bid.budget=1,3", "--set", "services.bid.budget=2")
    assert [row["profit"] for row in rows] == pytest.approx([4, 12])


def test_a_method_that_cannot_take_the_scenario_gets_a_row(market, monkeypatch):
    solve = MECHANISMS["market"].solve

    def choosy(scenario, method, *rest):
        if method == "ces":
            raise InputError.of("method", "=too small")
        return solve(scenario, method, *rest)

    monkeypatch.setattr(MECHANISMS["market"], "solve", choosy)
    refused, solved = runs(market, "--method", "ces", "--method", "auto")
    assert (refused["status"], refused["profit"]) == ("unsupported", None)
    assert solved["profit"] == pytest.approx(5)
    assert "too small" in edgemarket("compare", market, "--method", "ces").stdout


def test_a_plan_that_fails_verification_gives_no_figures(market, monkeypatch):
    monkeypatch.setattr(MECHANISMS["market"], "verify", lambda *_: ["oversold"])
    (row,) = runs(market, "--method", "auto", status=1)
    assert row["status"] == "invalid"
    assert "oversold" in row["note"]
    assert "profit" not in row


def test_csv_keeps_numbers_and_guards_text(pricing):
    done = edgemarket("compare", pricing, "--set", "nodes.labels={}", "-o", "csv",
                      "--set", "services.id==cmd,b", "--set", "services.priority=-1")  # fmt: skip
    first, _ = csv.DictReader(io.StringIO(done.stdout))
    assert first["services.id"] == "'=cmd"
    assert float(first["services.priority"]) == -1
    assert float(first["profit"]) == pytest.approx(0.4)


def test_the_table_gives_unchanging_figures_once(pricing):
    shown = edgemarket("compare", pricing, "--set", "nodes.fixed_cost=0,0.2").stdout
    varying, same = shown.split("In every run")
    assert "cost per hour" in varying
    assert "mean price" in same
    assert "mean price" not in varying


def test_a_sweep_is_drawn_as_lines_and_methods_as_bars(pricing, market, tmp_path):
    chart = tmp_path / "chart.svg"
    schemes = "pricing.scheme=dynamic,average"
    edgemarket("compare", pricing, "--scale", "nodes.vcpus=1,2", "--set", schemes, "--chart", chart)
    assert {"dynamic", "average", "nodes.vcpus factor"} <= set(texts(chart.read_text()))
    dots = ElementTree.parse(chart).findall(".//{*}circle")
    heights = {dot.findtext("{*}title"): float(dot.get("cy")) for dot in dots}
    assert (
        heights["dynamic: 0.9 at 2"] < heights["average: 0.5 at 2"] < heights["dynamic: 0.4 at 1"]
    )

    flags = ("--method", "auto,welfare", "--measure", "total_value", "--chart", chart)
    edgemarket("compare", market, *flags)
    assert {"auto", "21", "welfare", "22"} <= set(texts(chart.read_text()))
    _, first, second = (float(r.get("width")) for r in ElementTree.parse(chart).findall("{*}rect"))
    assert first / second == pytest.approx(21 / 22, rel=0.01)


@pytest.mark.parametrize(
    "values", [(0, 0), (-3, -3), (-1, 2), (1e-320, 0), (1e24, 1e24), (None, 1)]
)
def test_charts_take_any_figures_and_keep_markup_as_text(values):
    label = "<script>&"
    assert label in texts(charts.bars("\x1b", [(label, value) for value in values]))
    assert label in texts(charts.lines("t", "x", {label: dict(enumerate(values))}))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--method", "atuo"), "did you mean 'auto'?"),
        (("--set", "pricing.cloud_prize=1,2"), "did you mean 'cloud_price'?"),
        (("--set", "pricing.cloud_price=1,-2"), "with pricing.cloud_price=-2: pricing.cloud_price"),
        (("--scale", "nodes.vcpu=1,2"), "did you mean 'vcpus'?"),
        (("--scale", "nodes.id=2"), "only numbers can be scaled"),
        (("--scale", "nodes.vcpus=x"), "should be factors"),
        (("--scale", "nodes[n2].vcpus=2"), "no id 'n2' in nodes"),
        (("--set", "nodes.vcpus"), "should look like"),
        (("--set", "nodes.vcpus=1", "--set", "nodes.vcpus=2"), "varied twice"),
        (("--set", "nodes.vcpus=0,05"), "write decimals with a point"),
        (("--set", "nodes.vcpus=" + ",".join(map(str, range(1001)))), "the limit is 1,000"),
        (("--chart", "chart.png"), "should end with .svg"),
    ],
)
def test_bad_flags_are_refused_before_any_solving(pricing, flags, message, monkeypatch):
    monkeypatch.setattr(MECHANISMS["pricing"], "solve", None)
    assert message in refusal("compare", pricing, *flags)
