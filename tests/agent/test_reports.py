"""A report fits the controller's limit, and gives up its least useful parts first."""

import pytest

from controlplane.runtime.mqtt.payloads import decode_report
from edgeagent.reports import add_statuses, shortened
from edgemarket.v1.agent_pb2 import Report, WorkloadStatus

WIDE = chr(0x1F600)


def fitted(services, replicas, **fields):
    report = Report(instance="a", counter=1, interval_s=1, **fields)
    statuses = [
        WorkloadStatus(service=f"s{service}", replica=n, vcpus=1, message=shortened(WIDE * 999))
        for service in range(services)
        for n in range(replicas)
    ]
    add_statuses(report, statuses)
    return decode_report(report.SerializeToString())


@pytest.mark.parametrize(("services", "replicas", "length"), [(3, 1000, 500), (1000, 1, 100)])
def test_long_messages_cost_no_status_and_each_service_keeps_one(services, replicas, length):
    report = fitted(services, replicas)
    assert (len(report.workloads), report.error) == (services * replicas, "")
    assert [len(s.message) for s in report.workloads if s.message] == [length] * services


def test_with_the_largest_labels_every_service_is_still_reported_with_all_its_cpu():
    report = fitted(30, 1000, labels={f"{n:02}" + WIDE * 1022: WIDE * 1024 for n in range(100)})
    assert "of 30000 replicas" in report.error
    for service in ("s0", "s29"):
        assert sum(s.vcpus for s in report.workloads if s.service == service) == 1000
