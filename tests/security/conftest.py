import contextlib

import pytest

from tests.security.world import POOLS, Guarded, orders
from tests.support.scripted_node import ScriptedNode


@pytest.fixture(scope="session")
def world(tmp_path_factory):
    """Each pool has a node n1 and a service `mine`. Epochs come only when something asks."""
    folder = tmp_path_factory.mktemp("world")
    with contextlib.ExitStack() as stack:
        controller = stack.enter_context(Guarded(folder, POOLS, log={"level": "debug"}))
        controller.wait_until_ready()
        for pool in POOLS:
            node = stack.enter_context(ScriptedNode(controller.mqtt, "n1", pool["name"]))
            node.report(site="east")
        for request in orders("mine"):
            controller.call(request)
        for pool in POOLS:
            controller.trigger(pool["name"])
        yield controller
