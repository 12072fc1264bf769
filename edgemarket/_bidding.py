"""A private bidder's messages. Only bids go out; the values stay here."""

import math
from collections.abc import Mapping

from edgemarket.internal.bidding import Bidder
from edgemarket.v1 import marketplace_pb2 as pb


class Bidding:
    def __init__(
        self, pool: str, service_id: str, values: Mapping[str, float], max_value: float | None
    ) -> None:
        amounts = {f"values.{node}": value for node, value in values.items()}
        for field, amount in (amounts | {"max_value": max_value or 0.0}).items():
            if not 0 <= amount < math.inf:
                raise ValueError(f"{field}: should be a finite number from 0, got {amount}")
        self.opening = pb.BidPrivatelyRequest(pool=pool, id=service_id)
        self._bidder = Bidder(0.0, values, max_value)

    def answer(self, announcement: pb.BidPrivatelyResponse) -> pb.BidPrivatelyRequest:
        self._bidder.budget = announcement.budget
        prices, vcpus = dict(announcement.prices), dict(announcement.vcpus)
        bids = self._bidder.respond(prices, vcpus, announcement.keeps_money)
        return pb.BidPrivatelyRequest(bids=bids)
