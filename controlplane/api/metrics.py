"""Gauges, read off the pools at each scrape, so a node or pool that is gone leaves no series."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controlplane.api import views
from controlplane.runtime.pool import InForce, Pool
from controlplane.runtime.seat import Seat

_GAUGES: dict[str, tuple[str, tuple[str, ...]]] = {
    "leader": ("1 while this controller leads.", ()),
    "broker_connected": ("1 while the leader is connected to the broker.", ()),
    "store_writable": ("1 if the latest write to the database succeeded.", ()),
    "epoch": ("The number of the epoch in force.", ("pool",)),
    "epoch_timestamp_seconds": ("When the epoch in force was committed.", ("pool",)),
    "epoch_interval_seconds": ("The configured time between epochs.", ("pool",)),
    "profit_per_hour": ("Planned revenue less cost, spot included.", ("pool",)),
    "revenue_per_hour": ("Planned revenue, spot included.", ("pool",)),
    "cost_per_hour": ("Planned cost.", ("pool",)),
    "gap_ratio": ("How far the plan's profit may be below the best, as a share.", ("pool",)),
    "services": ("Services in the plan, admitted or refused.", ("pool", "state")),
    "failing_placements": ("Placements that are planned around for failing.", ("pool",)),
    "nodes": ("Nodes in each state.", ("pool", "state")),
    "unacknowledged_nodes": ("Planned nodes yet to acknowledge their state.", ("pool",)),
    "node_utilization_ratio": ("The share of a node that the plan sells.", ("pool", "node")),
    "node_load_ratio": ("The share of a node's CPU that is in use.", ("pool", "node")),
    "node_ingress_gbps": ("The traffic that a node reports arriving.", ("pool", "node")),
    "node_price": ("A node's price: tier is posted or spot.", ("pool", "node", "tier")),
}


class Scrape(Collector):
    """All values at one moment. Take it on the event loop; render it anywhere."""

    def __init__(self, seat: Seat) -> None:
        self._seat = seat
        self._help = dict(_GAUGES)
        self._samples: dict[str, list[tuple[Sequence[str], float]]] = {}
        self._add("leader", (), seat.leading)
        if seat.leading:
            self._add("broker_connected", (), seat.controller.broker_connected)
            self._add("store_writable", (), seat.database.writable)
            for pool in seat.controller.pools.values():
                self._add_fleet(pool)
                if pool.in_force:
                    self._add_plan(pool.name, pool.in_force)

    def collect(self) -> Iterable[Metric]:
        yield from ProcessCollector(registry=None).collect()
        yield from _without_creation_times(self._seat.telemetry.registry.collect())
        for name, samples in self._samples.items():
            text, labels = self._help[name]
            family = GaugeMetricFamily(f"edgemarket_{name}", text, labels=labels)
            for values, value in samples:
                family.add_metric(values, value)
            yield family

    def _add(self, name: str, labels: Sequence[str], value: float | None) -> None:
        if value is not None:
            self._samples.setdefault(name, []).append((labels, float(value)))

    def _add_fleet(self, pool: Pool) -> None:
        own, summary = (pool.name,), views.pool_summary(pool)
        self._add("epoch_interval_seconds", own, pool.config.epoch_s)
        self._add("unacknowledged_nodes", own, summary.planned_nodes - summary.acknowledged_nodes)
        self._add("failing_placements", own, sum(map(len, pool.fleet.setbacks.values())))
        states = Counter(views.node_state(pool, node)[0] for node in pool.known_nodes())
        for state in views.NODE_STATES:
            self._add("nodes", (pool.name, str(state)), states[state])
        for node, member in pool.fleet.members.items():
            if (report := member.report) and member.connected:
                if report.vcpus:
                    self._add("node_load_ratio", (*own, node), report.load_vcpus / report.vcpus)
                if report.HasField("ingress_gbps"):
                    self._add("node_ingress_gbps", (*own, node), report.ingress_gbps)

    def _add_plan(self, pool: str, in_force: InForce) -> None:
        own, epoch, plan = (pool,), in_force.epoch, in_force.solution.plan
        self._add("epoch", own, epoch.number)
        self._add("epoch_timestamp_seconds", own, epoch.time)
        self._add("profit_per_hour", own, epoch.revenue - epoch.cost)
        self._add("revenue_per_hour", own, epoch.revenue)
        self._add("cost_per_hour", own, epoch.cost)
        self._add("services", (pool, "admitted"), epoch.admitted)
        self._add("services", (pool, "refused"), epoch.refused)
        if plan.status == "optimal":
            self._add("gap_ratio", own, 0.0)
        elif plan.bound is not None:
            scale = max(abs(plan.bound), abs(plan.profit))
            self._add("gap_ratio", own, max(0.0, plan.bound - plan.profit) / scale if scale else 0)
        outcome = in_force.outcome
        for name, node in outcome.nodes.items():
            self._add("node_utilization_ratio", (pool, name), outcome.utilization(name))
            self._add("node_price", (pool, name, "posted"), node.price)
            self._add("node_price", (pool, name, "spot"), node.spot_price)
        for gauge in outcome.gauges:
            self._help[gauge.name] = (gauge.help, ("pool", *gauge.labels))
            for labels, value in gauge.values.items():
                self._add(gauge.name, (pool, *labels), value)


def _without_creation_times(families: Iterable[Metric]) -> Iterator[Metric]:
    for family in families:
        family.samples = [s for s in family.samples if not s.name.endswith("_created")]
        yield family
