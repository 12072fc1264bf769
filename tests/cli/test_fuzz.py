"""Damaged files and odd flags end in a result or a message. An exception would fail the test."""

import copy
import json
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controlplane.cli.remote.order_files import read_message
from controlplane.cli.terminal.output import yaml_text
from controlplane.mechanisms.registry import MECHANISMS
from controlplane.runtime.config import Config
from edgeagent.config import AgentConfig
from edgemarket.internal.schema import InputError
from edgemarket.internal.settings import read_config
from edgemarket.v1.service_pb2 import Service
from tests.cli.commands import edgemarket
from tests.cli.files.test_schemas import EXAMPLES
from tests.cli.scenarios import MARKET, PRICING, generated, save
from tests.scenario.importing.files import DATA

FEW = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", "12")))

SPLINTERS = [*(bytes([c]) for c in b"\0\xff\xe9\x81\"',;:\t\n\r []{}&*!#-.09e|"), b"\xff\xfe"]
SPLINTERS += [b"1e999", b"nan", b"9" * 5000, b"\\ud800", b"<<: ", b"? ", b"[" * 2000, b"\xc2\x85"]
WORDS = ["", " ", "0", "-1", "1e999", "1e-320", "nan", "1,5", "x", "[", "[]", "{}", "[[1]]", "null"]
WORDS += ["{a: 1}", "[{}]", "true", "9" * 400, "\udcff", "\x1b", "a/b", "²", "*a", "1],[2", "é"]
ODD_VALUES = [None, True, -1, 0, 1e308, 10**30, "", "x", "\ud800", "\0", [], [[]], {}, {"": {}}]


@st.composite
def damaged_bytes(draw, raw):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(raw)))
        cut = draw(st.sampled_from([0, 0, 1, 4, 30, len(raw)]))
        raw = raw[:start] + draw(st.sampled_from([b"", *SPLINTERS])) + raw[start + cut :]
    return raw


def places(value):
    if isinstance(value, dict | list):
        for key in list(value if isinstance(value, dict) else range(min(2, len(value)))):
            yield value, key
            yield from places(value[key])


@st.composite
def damaged_document(draw, document):
    document = copy.deepcopy(document)
    holder, key = draw(st.sampled_from(list(places(document))))
    change = draw(st.sampled_from(["replace", "replace", "remove", "rename"]))
    if change == "replace":
        holder[key] = copy.deepcopy(draw(st.sampled_from(ODD_VALUES)))
    elif change == "rename" and isinstance(holder, dict):
        holder[draw(st.sampled_from(WORDS))] = holder.pop(key)
    else:
        del holder[key]
    return json.dumps(document, indent=1).encode()


def damaged(document):
    """A suffix, and the content."""
    as_json = damaged_document(document) | damaged_bytes(json.dumps(document, indent=1).encode())
    as_yaml = damaged_bytes(yaml_text(document).encode())
    return st.tuples(st.just("json"), as_json) | st.tuples(st.just("yaml"), as_yaml)


def written(folder, suffix, content):
    (folder / f"damaged.{suffix}").write_bytes(content)
    return folder / f"damaged.{suffix}"


def ends_well(*arguments):
    done = edgemarket(*arguments, status=None)
    assert done.status in (0, 1, 2)
    assert done.stderr if done.status else done.stdout
    assert "\x1b" not in done.stderr


@pytest.mark.parametrize("name", MECHANISMS)
def test_scenarios_and_plans(name, tmp_path):
    document = generated(name).json
    scenario = save(tmp_path, document)
    plan = edgemarket("plan", scenario, "--time-limit", 0.1, "-o", "json").json | {"seconds": 1}

    @FEW
    @given(damaged(document), damaged(plan))
    def check(bad_scenario, bad_plan):
        ends_well("plan", written(tmp_path, *bad_scenario), "--time-limit", 0.05)
        ends_well("verify", scenario, written(tmp_path, *bad_plan))
        previous = ("--previous", written(tmp_path, *bad_plan))
        ends_well("plan", scenario, *previous, "--time-limit", 0.05)

    check()


@pytest.mark.parametrize(
    ("document", "read"),
    [
        (EXAMPLES["config"], lambda path: read_config(Config, path)),
        (EXAMPLES["agent"], lambda path: read_config(AgentConfig, path)),
        (PRICING["services"][0], lambda path: read_message(Service, path)),
    ],
    ids=["config", "agent", "service"],
)
def test_configs_and_services(document, read, tmp_path):
    @settings(max_examples=5 * FEW.max_examples)
    @given(damaged(document))
    def check(bad):
        path = written(tmp_path, *bad)
        try:
            read(path)
        except InputError as error:
            assert str(error).startswith(str(path))  # noqa: PT017 - either ending is right

    check()


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        *((f"--{name}", f"{name}.csv") for name in ("sites", "nodes", "demand", "services")),
        *(("--delays", "delays.csv"), ("--delays", "delays.tsv"), ("--demand", "users.csv")),
        *(("--links", "links.csv"), ("--links", "edges.txt"), ("--graphml", "graph.graphml")),
    ],
)
def test_imported_files(flag, name, tmp_path):
    sites = ("--sites", DATA / "sites.csv") if flag in ("--nodes", "--demand", "--services") else ()

    @FEW
    @given(damaged_bytes((DATA / name).read_bytes()))
    def check(content):
        ends_well("import", *sites, flag, written(tmp_path, "txt", content))

    check()


def assignments(*paths):
    return st.builds("{}={}".format, st.sampled_from([*paths, *WORDS]), st.sampled_from(WORDS))


def flags(**values):
    one = st.one_of(st.tuples(st.just(f"--{k.replace('_', '-')}"), v) for k, v in values.items())
    return st.lists(one, min_size=1, max_size=2).map(lambda pairs: sum(pairs, ()))


def test_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    word = st.sampled_from(WORDS)
    field = assignments(
        *("nodes", "sites", "links", "services", "pricing", "network", "mechanism", "delays_ms"),
        *("nodes.vcpus", "nodes.id", "sites.lat", "sites.id", "links.a", "links.length_km"),
        *("services.demand", "services.bid.budget", "pricing.prices", "nodes[n1].vcpus", "version"),
    )
    importing = flags(
        set=field,
        column=assignments("sites.id", "sites.lat", "sites.demand", "links.a", "links.delay_ms"),
        mechanism=st.just("network"),
        **dict.fromkeys(["encoding", "demand_scale", "max_sites", "node_count", "nodes"], word),
    )
    comparing = flags(set=field, scale=field, measure=word, time_limit=word)
    explaining = flags(**dict.fromkeys(["node", "service", "plan", "method", "epoch"], word))
    market = save(tmp_path, MARKET)

    @settings(max_examples=3 * FEW.max_examples)
    @given(importing, comparing, explaining)
    def check(to_import, to_compare, to_explain):
        ends_well(
            "import", "--sites", DATA / "sites.csv", "--links", DATA / "links.csv", *to_import
        )
        ends_well("compare", market, "--method", "auto", "--chart", "chart.svg", *to_compare)
        ends_well("explain", market, *to_explain)

    check()
