"""The config file, the allow-list of images, the state file, and what the agent loads."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from edgeagent.config import AgentConfig
from edgeagent.desired import StateFile
from edgeagent.drivers import images, replicas
from edgeagent.drivers.interface import Key
from edgemarket.internal.schema import InputError, parse
from edgemarket.internal.settings import read_config
from edgemarket.v1.agent_pb2 import DesiredState
from tests.agent.harness import AGENT, assign

BASE = {"version": 1, "id": "n1", "pool": "edge", "driver": "simulated"}


def container(**settings):
    return {"driver": "container", "container": settings}


def process(**settings):
    return {"driver": "process", "process": {"commands": {}} | settings}


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"version": 2}, "version: this release reads version 1"),
        ({"id": "cloud"}, "id: 'cloud' is reserved"),
        ({"id": "a/#"}, "id: an id must not contain"),
        ({"adress": "a"}, "adress: unknown field; did you mean 'address'?"),
        ({"address": "0.0.0.0"}, "address: should be an address that clients can connect to"),
        ({"address": "node:80"}, "address: should be a host name or an IP address"),
        ({"labels": dict.fromkeys(map(str, range(101)), "")}, "labels: "),
        ({"max_gbps": -1}, "max_gbps: should be greater than or equal to 0"),
        ({"driver": "container"}, "container: is required with `driver: container`"),
        ({"driver": "process"}, "process: is required with `driver: process`"),
        ({"process": {"commands": {}}}, "process: these settings need `driver: process`"),
        (container(images=["a"]), "container.socket: is required"),
        (container(socket="s"), "container.images: is required"),
        (container(socket="s", images=[]), "container.images: should have at least 1 entry"),
        (container(socket="s", images="web"), "container.images: should be a list"),
        (container(socket="s", images=["a, b"]), "container.images[0]: should be an image's"),
        (container(socket="s" * 200, images=["a"]), "container.socket: should be at most 107"),
        (container(socket="unix:///s", images=["a"]), "container.socket: should be a path, not"),
        (process(commands={"web": "serve --all"}), "process.commands.web: should be a list"),
        (process(commands={"web": []}), "process.commands.web: should be a list that starts"),
        (process(commands={"web": ["./web"]}), "process.commands.web: should start with an abs"),
        (process(commands={"web": ["a", "\0"]}), "process.commands.web: should not contain a NUL"),
        (process(user="no such user"), "process.user: should be a user of this machine"),
        (process(cgroup="../up"), "process.cgroup: should be a cgroup's path"),
        ({"forwarding": {"reload": "nft -f x"}}, "forwarding.reload: should be a list"),
        ({"forwarding": {"file": "/"}}, "forwarding.file: should be a file, not a folder"),
    ],
)
def test_a_bad_setting_is_refused_by_name(changes, error):
    with pytest.raises(InputError) as refusal:
        parse(AgentConfig, BASE | changes)
    (violation,) = refusal.value.violations
    assert str(violation).startswith(error)


def test_the_command_exits_with_status_2_on_a_bad_config(tmp_path):
    path = tmp_path / "agent.yaml"
    path.write_text("version: 1\nid: n1\ndriver: simulated\n")
    done = subprocess.run([*AGENT, "--config", path], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (2, f"error: {path}: pool: is required\n")


def test_the_documented_configs_are_valid(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "agent.md").read_text()
    examples = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 3
    for example in examples:
        (tmp_path / "agent.yaml").write_text(example)
        assert read_config(AgentConfig, tmp_path / "agent.yaml").state_dir.is_absolute()


@pytest.mark.parametrize(
    ("pattern", "image", "allowed"),
    [
        ("web:1", "web:1", True),
        ("web:1", "web:10", False),
        ("web:1.2", "web:1x2", False),
        ("web:?", "web:2", True),
        ("web:*", "web:5000/other", False),
        ("r.example/team/*", "r.example/team/web:1", True),
        ("r.example/team/*", "r.example/team/web@sha256:" + "0" * 64, True),
        ("r.example/team/*", "r.example/team/sub/web", False),
        ("*.example/*", "other.test/r.example/web", False),
        ("r.example/team/**", "r.example/team/sub/web", True),
        ("r.example/team/**", "r.example/team/../web", False),
        ("**", "docker-archive:/tmp/image.tar", False),
        ("**", "web?tag=1", False),
        ("**", "web\n", False),
    ],
)
def test_the_allow_list(pattern, image, allowed):
    assert (images.refusal(image, [pattern]) is None) == allowed


def test_ids_that_look_alike_get_safe_and_different_names():
    ids = ["a b", "a-b", "a.b", "..", "é", "x" * 128, "x" * 127]
    names = {replicas.safe_name("edge", "n1", Key(service, 0)) for service in ids}
    assert len(names) == len(ids)
    assert all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{,60}", name) for name in names)


@pytest.mark.parametrize(
    "damage",
    [b"", b"\xff{", b"[]", b"[" * 100_000]
    + [
        b'{"version": 1, "pool": "edge", "node": "n1", "desired": %s}' % state
        for state in (b"null", b"7", b"{}", b'{"sequence": "many"}')
    ],
    ids=range(8),
)
def test_a_damaged_state_file_is_set_aside(tmp_path, damage):
    (tmp_path / "desired.json").write_bytes(damage)
    assert StateFile(tmp_path, "edge", "n1").load() is None
    assert (tmp_path / "desired.damaged").read_bytes() == damage


def test_the_state_of_another_node_is_not_applied_and_that_of_another_release_is_refused(tmp_path):
    state = DesiredState(sequence=2**63, assignments=[assign("é", 0.1, image="web")])
    StateFile(tmp_path, "edge", "n1").save(state)
    renamed = StateFile(tmp_path, "edge", "n2")
    assert (renamed.load(), renamed.former_name()) == (None, ("edge", "n1"))
    assert StateFile(tmp_path, "edge", "n1").load() == state

    (tmp_path / "desired.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="version: is 2, and this agent needs 1"):
        StateFile(tmp_path, "edge", "n1").load()
    assert (tmp_path / "desired.json").exists()


def test_the_agent_loads_no_numeric_library_and_no_grpc():
    script = """
import importlib, pkgutil, sys, edgeagent
for module in pkgutil.walk_packages(edgeagent.__path__, "edgeagent."):
    importlib.import_module(module.name)
print(*sys.modules)
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "edgeagent.drivers.container" in loaded
    heavy = {"controlplane", "cvxpy", "grpc", "networkx", "numba", "numpy", "ortools", "scipy"}
    assert not loaded & heavy
