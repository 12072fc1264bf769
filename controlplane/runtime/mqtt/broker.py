"""The embedded MQTT broker, for development and small pools on one machine."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from edgemarket.internal.settings import Address


class _Broker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        # amqtt sends a new client the retained messages of every other client's subscriptions.
        if any(own is session for own, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    def port(self) -> int:
        server: Any = self._servers["default"].instance
        return int(server.sockets[0].getsockname()[1])


@contextlib.asynccontextmanager
async def embedded_broker(address: Address) -> AsyncIterator[Address]:
    """Yields where it listens, which differs from `address` for port 0. Raises OSError."""
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": str(address)}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise OSError(str(error.__cause__ or error)) from None
    try:
        yield Address(address.host, broker.port())
    finally:
        await broker.shutdown()
