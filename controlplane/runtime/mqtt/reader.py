"""Reads the broker's connection in short bursts, in place of aiomqtt's reader and its queue.

aiomqtt reads one message for each turn of the event loop, so reports fall behind whenever the loop
has other work, and its queue has no bound. Here each message is handled as it is read. What the
controller cannot keep up with waits in the broker, whose limits the operator sets.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import aiomqtt

from edgemarket.internal.tasks import first_of

BURST_S = 0.001
"""The longest that calls wait for messages."""
PAUSE_S = 0.03
"""After the last message that has arrived. Waking for each one costs more than handling it."""


class Reader:
    def __init__(
        self, receive: Callable[[str, bytes], None], is_sending: Callable[[], bool]
    ) -> None:
        """`receive` takes a topic and a payload. While `is_sending`, answers are read at once."""
        self._is_sending = is_sending
        self._receive = receive
        self._arrived: list[tuple[str, bytes]] = []

    async def run(self, client: aiomqtt.Client) -> None:
        """Raises MqttError when the connection ends."""

        async def notice_disconnection() -> None:
            async for _ in client.messages:  # None come this way once reading has begun.
                pass

        await first_of(self._read(client._client), notice_disconnection())

    def _on_message(self, _paho: object, _data: object, message: Any) -> None:
        if not message.retain:  # A retained report says nothing about now.
            self._arrived.append((message.topic, message.payload))

    async def _read(self, paho: Any) -> None:
        paho.on_message = self._on_message
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        while (socket := paho.socket()) is not None:
            loop.remove_reader(socket)
            count, has_more = self._burst(paho)
            if paho.socket() is None:
                break
            # What TLS has decrypted already does not make the socket readable.
            if has_more or (hasattr(socket, "pending") and socket.pending()):
                await asyncio.sleep(0)
            elif count and not self._is_sending():
                await asyncio.sleep(PAUSE_S)
            else:
                readable.clear()
                loop.add_reader(socket, readable.set)  # aiomqtt removes it on closing.
                await readable.wait()
        raise aiomqtt.MqttError("the connection was closed")

    def _burst(self, paho: Any) -> tuple[int, bool]:
        """How many messages were handled, and whether time ran out first."""
        count, until = 0, time.monotonic() + BURST_S
        while time.monotonic() < until:
            try:
                paho.loop_read()
            except Exception as error:  # As aiomqtt does: the connection is of no more use.
                raise aiomqtt.MqttError(str(error)) from None
            if not self._arrived:
                return count, False
            count += len(self._arrived)
            for topic, payload in self._arrived:
                self._receive(topic, payload)
            self._arrived.clear()
        return count, True
