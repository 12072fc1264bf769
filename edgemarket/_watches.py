"""Where a watch has got to, so that a new stream picks up there."""

from typing import Any, Generic, TypeVar

from edgemarket.v1 import marketplace_pb2 as pb
from edgemarket.v1.placement_pb2 import Placement, Prices

StateT = TypeVar("StateT", Placement, Prices)


class Watch(Generic[StateT]):
    def __init__(self, request: Any, response_type: Any, field: str) -> None:
        self.request = request
        self.response_type = response_type
        self._field = field
        self._last: bytes | None = None

    def advance(self, response: Any) -> StateT | None:
        """The state in a response, or None if it repeats the last one."""
        state: StateT = getattr(response, self._field)
        encoded = state.SerializeToString(deterministic=True)
        if encoded == self._last:
            return None
        self._last = encoded
        self.request.after_epoch = state.epoch
        if isinstance(self.request, pb.WatchPlacementRequest):
            self.request.resend = True
        return state


def prices(pool: str, after_epoch: int) -> Watch[Prices]:
    request = pb.WatchPricesRequest(pool=pool, after_epoch=after_epoch)
    return Watch(request, pb.WatchPricesResponse, "prices")


def placement(pool: str, service_id: str, after_epoch: int) -> Watch[Placement]:
    request = pb.WatchPlacementRequest(pool=pool, id=service_id, after_epoch=after_epoch)
    return Watch(request, pb.WatchPlacementResponse, "placement")
