"""The container driver, on a real Podman."""

import contextlib
import ctypes
import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.agent.harness import AWKWARD_ID, FAILED, RUNNING, Node, assign, get, until
from tests.support.brokers import Mosquitto, require
from tests.support.podman import Podman, cpu_limit_of, require_root

CLONE_NEWNET = 0x40000000


@pytest.fixture(scope="module")
def service():
    with Podman() as podman:
        yield podman


@pytest.fixture
def podman(service):
    yield service
    service.remove_containers()


@pytest.fixture
def node(podman, make_node):
    return make_node(driver="container", container=podman.settings())


def test_a_container_serves_under_its_limit_is_resized_in_place_and_is_removed(podman, node):
    node.start().desire(assign(AWKWARD_ID, 0.5, image=podman.image, port=8080))
    (status,) = node.workloads()
    assert get(status.address) == f"{AWKWARD_ID}\nn1\n"
    (container,) = podman.containers()
    assert status.limited
    assert cpu_limit_of(container["Pid"]) == 0.5

    privileges = Path(f"/proc/{container['Pid']}/status").read_text()
    assert "NoNewPrivs:\t1" in privileges
    assert "CapBnd:\t00000000000004eb" in privileges
    assert container["Mounts"] == []

    node.desire(assign(AWKWARD_ID, 0.1, image=podman.image, port=8080))
    node.workloads(lambda status: status.vcpus == 0.1)
    assert cpu_limit_of(container["Pid"]) == 0.1

    get(status.address, "/cgi-bin/burn")
    node.workloads(lambda status: 0.05 < status.load_vcpus < 0.15)

    node.desire()
    until(lambda: not podman.containers())


def test_a_restarted_agent_adopts_its_own_and_leaves_the_rest(podman, node, make_node):
    neighbour = make_node("n2", driver="container", container=podman.settings()).start()
    node.start()
    for each in (node, neighbour):
        each.desire(assign("web", 0.5, image=podman.image, port=8080))
    (before,), (theirs,) = node.workloads(), neighbour.workloads()
    node.desire(assign("web", 0.2, image=podman.image, port=8080))
    node.workloads(lambda status: status.vcpus == 0.2)
    node.kill()

    port = int(before.address.rpartition(":")[2])
    (own,) = (
        container
        for container in podman.containers()
        if json.loads(container["Labels"]["edgemarket.replica"])["port"] == port
    )
    labels = [f"--label={name}={value}" for name, value in own["Labels"].items()]
    podman.cli(
        "run", "-d", "--network=none", f"--cgroup-parent={podman.cgroup}", *labels, podman.image
    )
    others = {container["Id"] for container in podman.containers()} - {own["Id"]}
    assert len(others) == 2

    # Back to the limit that the container was made with, which is all that Podman remembers.
    node.desire(assign("web", 0.5, image=podman.image, port=8080))
    (after,) = node.start().workloads(lambda status: status.limited and status.vcpus == 0.5)
    assert (after.address, after.state, after.failures) == (before.address, RUNNING, 0)
    assert cpu_limit_of(own["Pid"]) == 0.5

    node.desire()
    until(lambda: {c["Id"] for c in podman.containers()} == others)
    assert {container["State"] for container in podman.containers()} == {"running"}
    assert get(theirs.address) == "web\nn2\n"


def test_a_crashed_container_is_replaced_and_an_engine_outage_replaces_nothing(podman, node):
    node.start().desire(assign("web", image=f"{podman.registry}/web", port=80))
    get(node.workloads()[0].address, "/cgi-bin/exit")
    (failed,) = node.workloads(lambda status: status.failures == 1)
    assert (failed.state, failed.message) == (FAILED, "it exited with status 3")
    (status,) = node.workloads()

    podman.stop()
    try:
        node.workloads(lambda s: s.state == FAILED and "cannot reach" in s.message)
    finally:
        podman.start()
    assert node.workloads()[0].address == status.address
    assert get(status.address) == "web\nn1\n"


def test_images_that_cannot_run_are_reported(podman, node):
    node.config["container"]["images"] = [f"{podman.registry}/absent:*"]
    node.start().desire(
        assign("forbidden", image=podman.image),
        assign("absent", image=f"{podman.registry}/absent:1"),
        assign("command", command="web"),
    )
    forbidden, absent, command = node.workloads(lambda status: status.state == FAILED)
    assert f"{podman.image!r} is not allowed by this node's `container.images`" in forbidden.message
    assert f"cannot pull {podman.registry}/absent:1" in absent.message
    assert "names no image" in command.message
    assert not podman.containers()


def test_a_container_whose_image_is_no_longer_allowed_is_stopped(podman, node):
    node.start().desire(assign("web", image=podman.image))
    assert node.workloads()[0].address == ""
    node.kill()
    node.config["container"]["images"] = [f"{podman.registry}/other"]
    node.start().workloads(lambda status: "not allowed" in status.message)
    assert not podman.containers()


@contextlib.contextmanager
def own_network():
    """Put this thread, and all that it starts, in a new network namespace."""
    require_root()
    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open() as original:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            subprocess.run([require("ip"), "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(original.fileno(), CLONE_NEWNET) == 0


def test_a_port_is_published_on_the_nodes_address(tmp_path):
    require("iptables")
    # The bridge and its firewall rules stay out of the machine's own network.
    with own_network(), Mosquitto(tmp_path) as broker, Podman() as podman:
        settings = podman.settings(network="bridge")
        node = Node(tmp_path, broker, driver="container", container=settings, address="127.0.0.2")
        with contextlib.closing(node):
            node.start().desire(assign("web", replicas=2, image=podman.image, port=80))
            first, second = node.workloads()
            assert first.address != second.address
            assert first.address.startswith("127.0.0.2:")
            assert get(first.address) == get(second.address) == "web\nn1\n"
            with pytest.raises(OSError, match="refused"):
                get(first.address.replace("127.0.0.2", "127.0.0.1"))
