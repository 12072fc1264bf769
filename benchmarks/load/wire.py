"""Just enough MQTT 3.1.1 for one process to hold 10,000 connections.

With a client library, the generator would use several times the CPU of the controller under test.
"""

import asyncio
import struct

from edgemarket.internal.mqtt import KEEPALIVE_S
from edgemarket.internal.settings import Address

CONNECT, PUBLISH, PUBACK, SUBSCRIBE, SUBACK, PING = 0x10, 0x30, 0x40, 0x82, 0x90, 0xC0
_CLEAN_SESSION, _WILL_AT_QOS_1 = 0x02, 0x0C


def _sized(data):
    data = data.encode() if isinstance(data, str) else data
    return struct.pack("!H", len(data)) + data


def packet(kind, body=b""):
    header, length = bytearray([kind]), len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + body


def publication(topic, payload, retained_as=None):
    """At QoS 0, or with a packet id, retained and at QoS 1."""
    if retained_as is None:
        return packet(PUBLISH, _sized(topic) + payload)
    return packet(PUBLISH | 3, _sized(topic) + struct.pack("!H", retained_as) + payload)


class Link(asyncio.Protocol):
    """One connection with one subscription."""

    def __init__(self, on_message):
        self._on_message = on_message
        self._unread = b""
        self._subscribed = asyncio.get_running_loop().create_future()
        self.transport = None

    @classmethod
    async def open(cls, broker, name, topic, on_message, will=()):
        """`will` is a topic and a payload."""
        loop = asyncio.get_running_loop()
        transport, link = await loop.create_connection(
            lambda: cls(on_message), *Address.parse(broker)
        )
        flags = _CLEAN_SESSION | (_WILL_AT_QOS_1 if will else 0)
        hello = _sized("MQTT") + struct.pack("!BBH", 4, flags, KEEPALIVE_S)
        transport.write(
            packet(CONNECT, hello + b"".join(map(_sized, (name, *will))))
            + packet(SUBSCRIBE, b"\0\1" + _sized(topic) + b"\1")
        )
        await link._subscribed
        return link

    def connection_made(self, transport):
        self.transport = transport

    def connection_lost(self, error):
        if not self._subscribed.done():
            self._subscribed.set_exception(ConnectionError("the broker closed the connection"))

    def data_received(self, data):
        data, at = self._unread + data, 0
        while found := _next_packet(data, at):
            kind, start, at = found
            if kind == SUBACK:
                self._subscribed.set_result(None)
            elif kind & 0xF0 == PUBLISH:
                self._deliver(kind, data[start:at])
        self._unread = data[at:]

    def _deliver(self, kind, body):
        end = 2 + int.from_bytes(body[:2])
        if kind & 6:
            self.transport.write(packet(PUBACK, body[end : end + 2]))
            end += 2
        self._on_message(body[end:])


def _next_packet(data, at):
    """The kind of a whole packet at an offset, and where its body starts and ends."""
    length = 0
    for index, byte in enumerate(data[at + 1 : at + 5]):
        length |= (byte & 127) << 7 * index
        if byte < 128:
            start = at + 2 + index
            return (data[at], start, start + length) if start + length <= len(data) else None
    return None
