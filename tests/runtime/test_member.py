"""A node's health and steadied capacity, on a clock that the test holds."""

import itertools
import random

from controlplane.runtime.config import Patience
from controlplane.runtime.nodes.liveness import Health, Member
from edgemarket.v1.agent_pb2 import Farewell, Report

_counter = itertools.count(1)


def hear(member, now, **fields):
    usual = {"instance": "a", "interval_s": 10, "vcpus": 20, "storage_gb": 100}
    return member.hear(Report(counter=next(_counter), **usual | fields), now)


def joined():
    member = Member(Patience(), 0)
    hear(member, 0)
    return member


def health_at(member, now):
    member.tick(now)
    return member.health


def test_silence_is_a_disconnection_and_then_a_loss():
    member = joined()
    assert [health_at(member, now) for now in (24, 26, 70, 72)] == [
        Health.READY,
        Health.DISCONNECTED,
        Health.DISCONNECTED,
        Health.LOST,
    ]
    hear(member, 100)
    assert member.health is Health.READY


def test_drops_caused_by_broker_outages_never_add_up_to_flapping():
    member = joined()
    for now in range(10, 200, 10):
        member.part(Farewell(instance="a"), now)
        member.forgive(now + 2, since=now - 1, grace_s=0)
        hear(member, now + 3)
        assert member.health is Health.READY


def test_a_flapping_node_must_stay_up_for_the_whole_steady_time():
    member = joined()
    for now in range(1, 6):
        member.part(Farewell(instance="a"), now)
        hear(member, now + 0.5)
    member.part(Farewell(instance="a"), 20)
    for now in range(50, 110, 10):
        hear(member, now)
        assert health_at(member, now) is Health.FLAPPING
    hear(member, 111)
    assert health_at(member, 111) is Health.READY


def test_noise_in_other_load_and_free_disk_is_not_a_new_input():
    member, rng, seen = joined(), random.Random(1), []
    for now in range(1, 400):
        hear(member, now, load_vcpus=rng.uniform(3.5, 4.5), storage_gb=rng.uniform(95, 105))
        seen.append(member.facts)
    assert seen[-1].vcpus == 16
    assert all(facts is seen[-1] for facts in seen[50:])
    for now in range(400, 450):
        hear(member, now)
    assert member.facts.vcpus == 20


def test_a_restart_keeps_facts_endpoints_and_a_loss():
    member = joined()
    status = {"service": "web", "state": "WORKLOAD_STATE_RUNNING", "address": "n1:80"}
    hear(member, 1, site="east", labels={"gpu": "yes"}, workloads=[status])
    restored = Member.restore(member.known(), Patience(), 1000)
    assert (restored.facts, restored.health) == (member.facts, Health.READY)
    assert restored.running["web"].addresses == ("n1:80",)
    health_at(member, 30)
    health_at(member, 100)
    assert Member.restore(member.known(), Patience(), 1000).health is Health.LOST
