"""Busani's closed forms for the relaxed sizing, in which servers and loads are fractional.

One limit on the mean response time stands for every user's own. Loads are requests per second.
"""

import numpy as np

from controlplane.mechanisms.arrays import Floats


def servers_alone(load: Floats, slack_s: Floats, service_s: Floats) -> Floats:
    """The servers that carry a whole load on one side (Theorems 3.2 and 3.4)."""
    return slack_s * service_s * load / (slack_s - service_s)


def overflow(
    load: Floats, slack_s: Floats, edge_s: Floats, cloud_s: Floats, edge_servers: Floats
) -> tuple[Floats, Floats]:
    """The edge's load and the cloud's servers, if `edge_servers` are too few (Theorem 3.3)."""
    between_s = np.sqrt(edge_s * cloud_s)
    alone = slack_s * edge_s * load
    edge_load = edge_servers * load * (slack_s - between_s)
    edge_load /= alone + edge_servers * (edge_s - between_s)
    cloud_servers = cloud_s * load * (alone - edge_servers * (slack_s - edge_s))
    unlike = (np.sqrt(edge_s) - np.sqrt(cloud_s)) ** 2
    cloud_servers /= edge_servers * unlike + edge_s * load * (slack_s - cloud_s)
    return edge_load, cloud_servers
