"""Capacity, load and limits, on this machine and on copies of both cgroup layouts."""

import os
import socket
import subprocess
from pathlib import Path

import pytest

from edgeagent import probes
from edgeagent.cgroups import CpuGroup, WorkloadGroup
from edgeagent.probes import HostProbe, IngressMeter
from edgemarket.internal.schema import InputError
from tests.support.podman import cpu_limit_of, own_cgroup, require_root

VERSION_1 = {
    "membership": "3:cpu,cpuacct:/outer/inner\n2:memory:/\n0::/\n",
    "cpu/outer/cpu.cfs_quota_us": "50000",
    "cpu/outer/cpu.cfs_period_us": "100000",
    "cpu/outer/inner/cpu.cfs_quota_us": "-1",
    "cpu/outer/inner/cpu.cfs_period_us": "100000",
    "cpuacct/outer/cpuacct.usage": "3000000000",
}
VERSION_2 = {
    "membership": "0::/outer/inner\n",
    "cpu.max": "max 100000",
    "outer/cpu.max": "25000 50000",
    "outer/cpu.stat": "usage_usec 3000000\nuser_usec 1",
    "outer/inner/cpu.max": "400000 100000",
}
IN_A_CONTAINER = {
    "membership": "1:cpu,cpuacct:/docker/abc\n",
    "cpu/cpu.cfs_quota_us": "50000",
    "cpu/cpu.cfs_period_us": "100000",
    "cpuacct/cpuacct.usage": "3000000000",
}


def lay_out(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return CpuGroup(folder / "membership", folder)


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(probes, "time", clock := Clock())
    return clock


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2, IN_A_CONTAINER])
def test_the_tightest_quota_is_the_capacity(tmp_path, files):
    group = lay_out(tmp_path, files)
    assert group.limit() == (0.5, 3.0)
    assert HostProbe(tmp_path, group=group).read(0).vcpus == 0.5


def test_without_a_quota_the_capacity_is_the_allowed_cpus(tmp_path):
    reading = HostProbe(tmp_path, group=lay_out(tmp_path, {})).read(0)
    assert reading.vcpus == len(os.sched_getaffinity(0))
    assert reading.storage_gb > 0


@pytest.mark.parametrize(("max_vcpus", "load_vcpus"), [(None, 0.4), (0.3, 0.2), (0.15, 0.1)])
def test_other_load_uses_what_is_held_back_first(tmp_path, clock, max_vcpus, load_vcpus):
    probe = HostProbe(tmp_path, max_vcpus, storage_gb=7, group=lay_out(tmp_path, VERSION_2))
    clock.now += 10
    lay_out(tmp_path, {"outer/cpu.stat": "usage_usec 7000000"})
    reading = probe.read(workload_vcpus=0.1)
    assert (reading.vcpus, reading.storage_gb) == (max_vcpus or 0.5, 7)
    assert reading.load_vcpus == pytest.approx(load_vcpus)


def test_a_real_quota_is_read_as_it_was_set(tmp_path):
    require_root()
    with own_cgroup() as name, subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        WorkloadGroup(f"{name}/job").confine(process.pid, 0.25)
        assert cpu_limit_of(process.pid) == 0.25
        assert CpuGroup(Path(f"/proc/{process.pid}/cgroup")).limit()[0] == 0.25


def test_a_limit_is_written_in_the_layout_of_version_2(tmp_path):
    files = {"cgroup.controllers": "cpu", "cgroup.procs": "", "cgroup.subtree_control": "cpu io"}
    lay_out(tmp_path, files)
    group = WorkloadGroup("edge/job", tmp_path)
    group.confine(42, 1.5)
    assert (tmp_path / "cgroup.subtree_control").read_text() == "cpu io"
    assert (tmp_path / "edge/cgroup.subtree_control").read_text() == "+cpu"
    assert (tmp_path / "edge/job/cpu.max").read_text() == "150000 100000"
    assert group.pids() == {42}
    group.set_limit(1e-9)
    assert (tmp_path / "edge/job/cpu.max").read_text() == "1000 100000"


def test_a_plain_folder_is_not_taken_for_a_cgroup(tmp_path):
    with pytest.raises(OSError, match="no CPU controller"):
        WorkloadGroup("job", tmp_path).confine(42, 1)
    assert not list(tmp_path.iterdir())


def test_ingress_is_measured_on_the_interface(clock):
    meter = IngressMeter("lo")
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        for _ in range(100):
            sink.sendto(bytes(50_000), sink.getsockname())
            sink.recv(50_000)
    clock.now += 2
    assert 0.02 <= meter.gbps() < 20


def test_an_unknown_interface_is_refused():
    with pytest.raises(InputError, match=r"forwarding\.interface: no interface 'loo'; did you"):
        IngressMeter("loo")
