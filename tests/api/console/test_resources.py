"""The console says which resource a node has run out of."""

import json

from playwright.sync_api import expect

from tests.api.console.reading import row
from tests.support.browser import visit
from tests.support.processes import Dev


def test_a_node_shows_the_resource_that_binds(browser, tmp_path):
    nodes = [
        {"id": name, "vcpus": 64, "reserve_price": 0.01, "resources": {"gpu": gpus}}
        for name, gpus in (("scarce", 1), ("ample", 64))
    ]
    bid = {"budget": 0.3, "values": {"scarce": 2, "ample": 1}}
    service = {"id": "model", "bid": bid, "replica": {"vcpus": 4, "resources": {"gpu": 1}}}
    scenario = {"version": 2, "mechanism": "market", "nodes": nodes, "services": [service]}
    (tmp_path / "pool.json").write_text(json.dumps(scenario))
    with Dev(tmp_path, "pool.json", "--epoch", 600) as dev:
        dev.wait_until_ready()
        with visit(browser, f"http://{dev.http}/") as page:
            sold_out = {"name": "gpu", "exact": True}
            expect(row(page, "nodes", "scarce").get_by_role("cell", **sold_out)).to_be_visible()
            expect(row(page, "nodes", "ample")).to_be_visible()
            expect(row(page, "nodes", "ample").get_by_role("cell", **sold_out)).to_have_count(0)
