import pytest

from tests.agent.harness import Node
from tests.support.brokers import Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def make_node(tmp_path, broker):
    nodes = []

    def make(name="n1", **config):
        nodes.append(Node(tmp_path / f"node{len(nodes)}", broker, name, **config))
        return nodes[-1]

    yield make
    for node in nodes:
        node.close()
