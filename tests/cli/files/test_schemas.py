import copy
import functools
import json

import pytest
import yaml
from jsonschema import Draft202012Validator

from controlplane.cli.files.plan import read_scenario
from controlplane.cli.files.schemas import json_schema
from controlplane.mechanisms.registry import MECHANISMS
from controlplane.runtime.config import Config
from edgeagent.config import AgentConfig
from edgemarket.internal.schema import InputError, parse
from tests.cli.commands import edgemarket
from tests.cli.remote.test_commands import SCENARIO
from tests.cli.scenarios import MARKET, PRICING, generated, save
from tests.support.pools import market_pool, pricing_pool
from tests.support.processes import ROOT

EXAMPLES = {
    "scenario": PRICING,
    "config": {"version": 1, "pools": [pricing_pool("posted"), market_pool()], "workers": 2},
    "agent": {"version": 1, "id": "n1", "pool": "metro", "driver": "process", "report_s": 5}
    | {"process": {"commands": {"web": ["/bin/true"]}}, "mqtt": {"broker": "127.0.0.1:1883"}},
}
MODELS = {"scenario": MECHANISMS["pricing"].scenario_type, "config": Config, "agent": AgentConfig}


@functools.cache
def validator(kind):
    return Draft202012Validator(json_schema(kind))


@pytest.mark.parametrize("kind", EXAMPLES)
def test_the_published_schema_is_current_and_valid(kind):
    published = (ROOT / "schemas" / f"{kind}.json").read_text()
    current = published == edgemarket("schema", kind).stdout
    assert current, f"run: edgemarket schema {kind} > schemas/{kind}.json"
    Draft202012Validator.check_schema(json.loads(published))


@pytest.mark.parametrize("kind", EXAMPLES)
def test_what_the_reader_takes_is_valid(kind):
    parse(MODELS[kind], EXAMPLES[kind])
    validator(kind).validate(EXAMPLES[kind])


@pytest.mark.parametrize("name", MECHANISMS)
def test_generated_scenarios_are_valid(name):
    validator("scenario").validate(generated(name).json)


def test_ids_that_an_editor_takes_for_numbers_are_valid():
    nodes = yaml.safe_load(SCENARIO)["nodes"][1:]
    assert {type(node["id"]) for node in nodes} == {int, float, str}
    validator("scenario").validate(MARKET | {"nodes": nodes})


def test_a_file_may_name_its_schema(tmp_path):
    document = {"$schema": "scenario.json"} | MARKET
    validator("scenario").validate(document)
    assert len(read_scenario(save(tmp_path, document)).nodes) == 3


@pytest.mark.parametrize(
    ("kind", "place", "value"),
    [
        ("scenario", ("version",), 3),
        ("scenario", ("nodes", 0, "vcpu"), 1),
        ("scenario", ("nodes", 0, "vcpus"), -1),
        ("scenario", ("nodes", 0, "id"), "a/b"),
        ("scenario", ("sites", 0, "lat"), 91),
        ("scenario", ("pricing", "scheme"), "fixed"),
        ("scenario", ("services", 0, "demand", "town"), -1),
        ("scenario", ("services", 0, "demand", "a/b"), 1),
        ("config", ("workers",), 0),
        ("config", ("pools", 0, "scenario", "mechanism"), "auction"),
        ("config", ("pools", 0, "scenario", "pricing", "cloud_prize"), 1),
        ("config", ("pools", 0, "scenario", "services"), []),
        ("config", ("pools", 0, "nodes", 0, "vcpus"), 8),
        ("config", ("pools", 1, "node_defaults"), {"fixed_cost": 1}),
        ("config", ("pools", 1, "method"), "welfare"),
        ("agent", ("driver",), "docker"),
        ("agent", ("report_s",), 601),
    ],
)
def test_schema_and_reader_refuse_the_same_mistakes(kind, place, value):
    document = holder = copy.deepcopy(EXAMPLES[kind])
    for step in place[:-1]:
        holder = holder[step]
    holder[place[-1]] = value
    assert not validator(kind).is_valid(document)
    with pytest.raises(InputError):
        parse(MODELS[kind], document)


def test_fields_carry_their_descriptions():
    values = json_schema("scenario")["$defs"]["Bid"]["properties"]["values"]
    assert "vCPU" in values["description"]
