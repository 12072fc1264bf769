"""How the files are joined, and what is assumed."""

import re

import pytest

from controlplane.cli.files.plan import read_scenario
from controlplane.mechanisms.registry import parse_scenario
from tests.cli.commands import edgemarket
from tests.scenario.importing.files import DATA, demand

SITES = DATA / "sites.csv"
ALL = {name: DATA / f"{name}.csv" for name in ("sites", "nodes", "services", "demand", "delays")}


@pytest.mark.parametrize(
    "flags",
    [
        [f"--{name}={path}" for name, path in ALL.items()],
        ["--sites", SITES, "--demand", DATA / "users.csv", "--demand-scale", 20],
        ["--delays", DATA / "delays.tsv", "--delay-unit", "s"],
        ["--graphml", DATA / "graph.graphml"],
        ["--links", DATA / "edges.txt", "--mechanism", "network"],
    ],
)
def test_what_is_imported_plans_at_a_profit(flags, tmp_path):
    assert edgemarket("import", *flags, "--write", tmp_path / "city.yaml").stdout == ""
    plan = edgemarket("plan", tmp_path / "city.yaml", "-o", "json").json
    assert plan["profit"] > 0


@pytest.mark.parametrize("name", ["city.yaml", "city.json"])
def test_a_written_file_holds_what_would_be_printed(imported, tmp_path, name):
    edgemarket("import", "--sites", SITES, "--write", tmp_path / name)
    assert read_scenario(tmp_path / name) == parse_scenario(imported(sites=SITES))


def test_each_file_gives_its_part(imported):
    scenario = imported(**ALL)
    assert scenario["nodes"][1] == {"id": "ber-1", "site": "BER", "labels": {"gpu": "no"}} | {
        "vcpus": 512,
        "storage_gb": 800,
        "fixed_cost": 2.125,
        "variable_cost": 1.5,
    }
    assert demand(scenario) == {
        "video": {"MUC": 1250.5, "BER": 300},
        "games": {"010": 42.5, "no": 18},
    }
    assert [service["max_delay_ms"] for service in scenario["services"]] == [80, 45]
    assert scenario["delays_ms"]["BER"]["MUC"] == 9.75
    assert "assumed nodes" not in imported.notes


def test_users_go_to_the_nearest_site(imported):
    scenario = imported("--demand-scale", 0.5, sites=SITES, demand=DATA / "users.csv")
    assert demand(scenario) == {"service": {"MUC": 1, "BER": 0.5, "no": 0.5}}
    assert re.search(
        r"4 positions went to the nearest site, .* 24\.\d\d km at most", imported.notes
    )


def test_nearest_is_over_the_globe_not_in_degrees(imported):
    sites = "id,lat,lon\nacross,0,-179.5\nbeside,0,178\neast,80,20\nsouth,75,0\n"
    scenario = imported(sites=sites, demand="lat,lon\n0,179.5\n80,0\n")
    assert demand(scenario) == {"service": {"across": 1, "east": 1}}


def test_without_sites_positions_become_them(imported):
    scenario = imported(nodes="name,lat,lon\nn,48,11\nm,53,10\n", demand=DATA / "users.csv")
    assert [node["site"] for node in scenario["nodes"]] == ["site-1", "site-2"]
    assert demand(scenario) == {"service": {"site-1": 2, "site-2": 2}}
    assert len(imported(demand=DATA / "users.csv")["sites"]) == 4


def test_one_file_may_hold_sites_and_nodes(imported, tmp_path):
    path = tmp_path / "both.csv"
    path.write_text("id,lat,lon,vcpus\nx,1,1,8\ny,1,1,16\n")
    nodes = imported(sites=path, nodes=path)["nodes"]
    assert [(node["site"], node["vcpus"]) for node in nodes] == [("x", 8), ("y", 16)]


def test_demand_may_have_a_column_for_each_service(imported):
    wide = "Site,Video,Games\nMUC,3,\nBER,1,2\n"
    scenario = imported(sites=SITES, services=ALL["services"], demand=wide)
    assert demand(scenario) == {"video": {"MUC": 3, "BER": 1}, "games": {"BER": 2}}


def test_services_share_demand_that_names_none(imported):
    scenario = imported(sites=SITES, services=ALL["services"], demand="site,load\nMUC,3\nMUC,5\n")
    assert demand(scenario) == {"video": {"MUC": 4}, "games": {"MUC": 4}}


def test_quiet_sites_hand_their_demand_to_the_nearest_busy_one(imported):
    scenario = imported("--max-sites", 2, "--node-count", 1, sites=SITES)
    assert demand(scenario) == {"service": {"MUC": 1200 + 450, "BER": 800 + 300}}
    assert [site["id"] for site in scenario["sites"]] == ["MUC", "BER"]
    assert [node["site"] for node in scenario["nodes"]] == ["MUC"]


def test_a_network_has_a_request_for_each_service_and_site(imported):
    rates = "site,service,rate (Mbps)\nMUC,tv,500\nBER,tv,2000\nBER,voice,10\n"
    requests = imported("--mechanism", "network", links=DATA / "links.csv", demand=rates)[
        "requests"
    ]
    assert {r["id"]: r["rate_gbps"] for r in requests} == {
        "tv-MUC": 0.5,
        "tv-BER": 2,
        "voice": 0.01,
    }


@pytest.mark.parametrize("mechanism", ["pricing", "network"])
def test_each_assumption_is_a_setting_that_gives_the_same_scenario(imported, mechanism):
    files = {"links": "x y\ny z\n"}
    scenario = imported("--mechanism", mechanism, **files)
    assumed = re.findall(r"^assumed (\S+=(?:\[.*\]|\S+))", imported.notes, re.MULTILINE)
    settings = [f"--set={setting}" for setting in assumed]
    assert imported("--mechanism", mechanism, *settings, **files) == scenario
    assert "assumed" not in imported.notes


def test_settings_overrule_files_and_defaults_follow_them(imported):
    nodes = "id,site,vcpus,fixed_cost\nn1,MUC,8,1\nn2,BER,8,\n"
    flags = ("--set", "nodes[n2].vcpus=100", "--set", "pricing.cloud_delay_ms=300")
    scenario = imported(*flags, sites=SITES, nodes=nodes)
    assert [(n["vcpus"], n["fixed_cost"]) for n in scenario["nodes"]] == [(8, 1), (100, 0.5)]
    assert scenario["services"][0]["max_delay_ms"] == 300
    assert "assumed nodes.fixed_cost=0.5 for 1 of 2" in imported.notes


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        ((), {"demand": "site\nMUX\n"}, "demand.csv: line 2: unknown site 'MUX'"),
        ((), {"demand": "site,load\nMUC,\n"}, "line 2: column load is blank"),
        ((), {"demand": "site,app\nMUC,vdeo\n", "services": ALL["services"]}, "mean 'video'?"),
        ((), {"nodes": "id,vcpus\nn,1\n"}, "no column for the site, or for lat and lon"),
        ((), {"sites": "id\nx\ny\n"}, "delays cannot be worked out for 2 sites"),
        (("--mechanism", "network"), {}, "a network scenario needs links"),
        (("--set", "nodes.vcpu=1"), {}, "did you mean 'vcpus'?"),
        (("--set", "nodes.vcpus=1,5"), {}, "write decimals with a point"),
        (("--column", "sites.latt=a"), {}, "did you mean 'lat'?"),
        (("--column", "sites.id=Code"), {}, "no column 'Code' for sites.id"),
        (("--column", "demand.amount=users"), {}, "needs a file in --demand"),
        (("--encoding", "ansi-ish"), {}, "--encoding: unknown encoding"),
    ],
)
def test_files_and_flags_that_do_not_fit(imported, flags, files, message):
    assert message in imported.refusal(*flags, **{"sites": SITES} | files)


def test_a_file_is_never_written_over_by_its_own_import(imported, tmp_path):
    message = imported.refusal("--write", tmp_path / "sites.csv", sites="id\nx\n")
    assert "is one of the files to read" in message
    assert (tmp_path / "sites.csv").read_text() == "id\nx\n"
