"""Spreads a site's requests over a placement's endpoints."""

import random

from edgemarket.v1.placement_pb2 import Placement


class Picker:
    """Picks endpoints at random, by their weights. Safe to share between threads."""

    def __init__(self, placement: Placement | None = None) -> None:
        self._choices: dict[str, tuple[list[str | None], list[float]]] = {}
        if placement is not None:
            self.update(placement)

    def update(self, placement: Placement) -> None:
        """Switch to a newer placement."""
        self._choices = {
            site: (
                [*(endpoint.address for endpoint in split.endpoints), None],
                [*(endpoint.weight for endpoint in split.endpoints), split.cloud_weight],
            )
            for site, split in placement.traffic.items()
        }

    def pick(self, site: str = "") -> str | None:
        """HOST:PORT for one request from `site`, or None if it should go to the cloud.

        A site without demand of its own gets the split for traffic from anywhere.
        """
        choices = self._choices
        addresses, weights = choices.get(site) or choices.get("") or ([None], [1.0])
        return random.choices(addresses, weights)[0]
