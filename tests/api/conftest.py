import pytest

from edgemarket.v1 import operator_pb2 as pb
from tests.support.pools import market_pool, pricing_pool
from tests.support.processes import Agent, Controller


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Epochs come only when something asks for one."""
    folder = tmp_path_factory.mktemp("api")
    pools = [market_pool("metro", epoch_s=600), pricing_pool("posted", epoch_s=600)]
    with (
        Controller(folder / "controller", pools, retention={"plans": 1000}) as controller,
        Agent(folder / "n1", controller.mqtt, "n1", report_s=2),
        Agent(folder / "p1", controller.mqtt, "n1", pool="posted", report_s=2),
    ):
        controller.wait_until_settled(planned_nodes=2)
        yield controller


@pytest.fixture
def controller(running):
    yield running
    for pool in ("metro", "posted"):
        with running.client(pool=pool) as client:
            for status in running.call(pb.ListServicesRequest(pool=pool)).services:
                client.withdraw_service(status.id)
        running.trigger(pool)


@pytest.fixture
def client(controller):
    with controller.client(pool="metro") as client:
        yield client


@pytest.fixture
def posted(controller):
    with controller.client(pool="posted") as client:
        yield client
