"""Small network scenarios, and the steps that most tests share."""

from controlplane.mechanisms.network.generate_flags import NetworkSettings
from controlplane.mechanisms.network.mechanism import Network
from controlplane.mechanisms.planning import make_plan
from controlplane.mechanisms.registry import parse_scenario

NETWORK = Network()
AMPLE_S = 200
POLICY = {
    "levels_gbps": [30, 40, 50],
    "budget_gbps": 4000,
    "compute_cost": 0.25,
    "link_cost": 0.5,
    "min_price": 0.1,
    "max_price": 1.0,
    "processing_weight": 10,
    "link_weight": 10,
    "max_utilization": 0.99,
    "operator_latency_weight": 0,
}


def document(links, requests, nodes=None, **policy):
    """Sites are letters. `links` maps "ab" to a bandwidth or to fields; `requests` are
    (site, rate) or (site, rate, avoided nodes); by default site "a" has one node, "A"."""
    links = list(links.items()) if isinstance(links, dict) else links
    named = {site for ends, _ in links for site in ends} | {request[0] for request in requests}
    if nodes is None:
        nodes = [{"id": site.upper(), "site": site} for site in sorted(named)]
    return {
        "version": 1,
        "mechanism": "network",
        "network": POLICY | policy,
        "sites": [{"id": site} for site in sorted(named | {node["site"] for node in nodes})],
        "links": [
            {"a": a, "b": b} | (given if isinstance(given, dict) else {"bandwidth_gbps": given})
            for (a, b), given in links
        ],
        "nodes": nodes,
        "requests": [
            {"id": f"r{n}", "site": site, "rate_gbps": rate, "avoid_nodes": list(*avoided)}
            for n, (site, rate, *avoided) in enumerate(requests)
        ],
    }


def scenario(*args, **kwargs):
    return parse_scenario(document(*args, **kwargs))


def generated(**settings):
    return NETWORK.generate(NetworkSettings(**settings))


def planned(given, method="auto", previous=None, limit_s=AMPLE_S):
    """A plan that has passed verification."""
    return make_plan(given, method, limit_s, previous)


def levels(plan):
    return {name: node.capacity_gbps for name, node in plan.nodes.items() if node.capacity_gbps}


def paths(plan, request="r0"):
    return {route.node: "".join(route.path) for route in plan.requests[request].routes}


def admitted(plan):
    return [name for name, request in plan.requests.items() if request.admitted]


def moves(given, before, after):
    return NETWORK.outcome(given, before).placements ^ NETWORK.outcome(given, after).placements
