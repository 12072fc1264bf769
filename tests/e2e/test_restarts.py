"""What is stored survives a restart, also under a config that has changed."""

import sqlite3
from contextlib import closing

import pytest

from edgemarket.v1 import marketplace_pb2
from tests.support.pools import bidder, buyer, market_pool, pricing_pool
from tests.support.processes import Agent, Controller, run_cli
from tests.support.waiting import until


def test_a_service_that_no_longer_fits_the_config_is_kept_and_told(tmp_path):
    with Controller(tmp_path, [pricing_pool()]) as controller, controller.client() as client:
        client.put_service(service := buyer("web", west=3))
        assert controller.stop() == 0
        pool = controller.config["pools"][0]
        pool["scenario"] |= {"sites": [{"id": "east"}], "links": []}
        pool["nodes"].pop()
        controller.start()

        placement = next(client.watch_placement("web"))
        assert not placement.admitted
        assert "unknown site 'west'" in placement.reason
        assert controller.call(marketplace_pb2.GetServiceRequest(id="web")).service == service


def test_a_clean_stop_writes_the_charges_since_the_last_epoch(tmp_path):
    with (
        Controller(tmp_path / "controller", [market_pool(epoch_s=600)]) as controller,
        Agent(tmp_path / "n1", controller.mqtt, "n1", report_s=0.1) as agent,
        controller.client() as client,
    ):
        controller.wait_until_settled(planned_nodes=1)
        client.put_service(bidder("a", 3600, n1=1))
        until(agent.assigned)
        reports = controller.metric("reports_total")
        until(lambda: controller.metric("reports_total") > reports + 5)
        assert controller.totals() == {}
        assert controller.stop() == 0

    with closing(sqlite3.connect(controller.database)) as database:
        assert database.execute("SELECT micros FROM totals").fetchone()[0] > 0


@pytest.mark.parametrize(
    ("damage", "status", "message"),
    [
        ("running", 2, "is in use by another process"),
        ("mechanism", 2, "is stored as a market pool"),
        ("newer", 2, "from a newer release"),
        ("garbage", 1, "file is not a database"),
    ],
)
def test_state_that_cannot_be_used_is_refused_and_left_alone(tmp_path, damage, status, message):
    with Controller(tmp_path, [market_pool()]) as controller:
        until(lambda: controller.events("leading"))
        if damage != "running":
            controller.stop()
        if damage == "mechanism":
            controller.config["pools"] = [pricing_pool()]
            controller.save_config()
        if damage == "newer":
            with closing(sqlite3.connect(controller.database)) as database, database:
                database.execute("UPDATE alembic_version SET version_num = '9999'")
        if damage == "garbage":
            controller.database.write_text("not a database" * 100)
        assert message in run_cli("serve", "--config", controller.config_file, status=status).stderr
