"""The container driver, on a real Podman."""

import contextlib
import ctypes
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.agent.harness import AWKWARD_ID, FAILED, RUNNING, Node, assign, get, until
from tests.support.brokers import Mosquitto, require
from tests.support.podman import VERSION_PATH, Podman, cpu_limit_of, require_root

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
    # By this the agent tells a tenant's niced load from the machine's own.
    assert container["Id"] in Path(f"/proc/{container['Pid']}/cgroup").read_text()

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

    own = podman.container_at(before.address)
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

    with podman.stopped():
        report = node.report(lambda report: "cannot reach" in report.driver_error)
        assert [(s.state, s.failures) for s in report.workloads] == [(RUNNING, 1)]
    (after,) = node.report(lambda report: not report.driver_error).workloads
    assert (after.address, after.failures) == (status.address, 1)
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


def test_a_container_that_goes_down_with_its_engine_comes_back_without_a_failure(podman, node):
    node.start().desire(assign("web", image=podman.image, port=80))
    (before,) = node.workloads()
    pid = podman.container_at(before.address)["Pid"]
    node.process.send_signal(signal.SIGSTOP)  # So it never finds the engine down.
    with podman.stopped():
        os.kill(pid, signal.SIGKILL)
    node.process.send_signal(signal.SIGCONT)
    (after,) = node.workloads(lambda s: s.state == RUNNING and s.address != before.address)
    assert after.failures == 0


def test_an_agent_that_starts_without_its_engine_goes_by_health_alone(podman, node):
    web = {"image": podman.image, "port": 80, "health": {"http_path": "/"}}
    node.start().desire(assign("up", **web), assign("down", **web))
    before = node.workloads()
    node.kill()
    podman.cli("kill", podman.container_at(before[1].address)["Id"])
    node.desire(assign("up", **web), assign("down", **web), assign("new", **web))
    with podman.stopped():
        first = node.start().report()
        assert (first.workloads[0].state, first.workloads[0].address) == (
            RUNNING,
            before[0].address,
        )
        report = node.acknowledged()
        assert "cannot reach" in report.driver_error
        assert [s.node_fault for s in report.workloads] == [False, True, True]
    after = node.workloads()
    assert after[0].address == before[0].address
    assert not node.events("a workload failed")


def test_an_old_controllers_swap_to_an_image_that_cannot_be_fetched_stops_nothing(podman, node):
    node.start().desire(assign("web", image=podman.image, port=80))
    (before,) = node.workloads()
    node.desire(assign("web", image=podman.tagged("mistyped"), port=80))
    (status,) = node.workloads(lambda status: "cannot pull" in status.message)
    assert (status.state, status.address) == (RUNNING, before.address)
    node.desire(assign("web", image=podman.tagged("2"), port=80))
    (after,) = node.workloads(lambda status: status.address != before.address)
    assert get(after.address, VERSION_PATH) == "2\n"
    until(lambda: len(podman.containers()) == 1)


@pytest.mark.parametrize("change", ["id", "pool", "driver", "cgroup"])
def test_a_change_of_config_orphans_nothing_and_spares_a_neighbour(podman, node, make_node, change):
    neighbour = make_node("n2", driver="container", container=podman.settings())
    for each in (node, neighbour):
        each.start().desire(assign("web", image=podman.image, port=80))
    own, theirs = (podman.container_at(n.workloads()[0].address)["Id"] for n in (node, neighbour))
    node.terminate()
    node.config |= {
        "id": {"id": "renamed"},
        "pool": {"pool": "other"},
        "driver": {"driver": "simulated", "container": None},
        "cgroup": {"container": podman.settings(cgroup=f"{podman.cgroup}/other")},
    }[change]
    node.start()
    left = until(lambda: own not in (ids := {c["Id"] for c in podman.containers()}) and ids)
    assert theirs in left
    assert len(left) == (2 if change == "cgroup" else 1)


def test_a_renamed_node_spares_the_agent_that_has_taken_its_old_id(podman, node, make_node):
    node.start().desire(assign("old", image=podman.image))
    node.workloads()
    node.terminate()
    heir = make_node(driver="container", container=podman.settings())
    heir.desire(assign("web", image=podman.image, port=80), sequence=2)
    (status,) = heir.start().workloads()
    node.config["id"] = "renamed"
    node.start()
    until(lambda: node.events("ended the workloads of an earlier config"))
    assert get(status.address) == "web\nn1\n"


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
