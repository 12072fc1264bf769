"""The controller's two ends of the broker's connection, and the client's choice of controller."""

import asyncio

import aiomqtt
import pytest

from controlplane.runtime.mqtt.publisher import Publisher
from controlplane.runtime.mqtt.reader import Reader
from edgemarket._connection import Connection
from edgemarket.internal.tasks import first_of
from edgemarket.v1.agent_pb2 import DesiredState
from tests.support.brokers import Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, "max_queued_messages 100000") as mosquitto:
        yield mosquitto


def connect(broker):
    return aiomqtt.Client("127.0.0.1", broker.port)


async def test_a_deposed_leader_drops_the_states_that_it_had_yet_to_send(broker):
    leading, received = [True, True, False, True], []
    publisher = Publisher(lambda: leading.pop(0))
    for node, sequence in [("a", 1), ("b", 1), ("a", 2), ("while deposed", 3), ("end", 4)]:
        publisher.send("p", node, DesiredState(sequence=sequence))
    async with connect(broker) as listener, connect(broker) as sender:
        await listener.subscribe("#", qos=1)

        async def listen():
            while 4 not in received:
                message = await anext(listener.messages)
                received.append(DesiredState.FromString(message.payload).sequence)

        await first_of(publisher.run(sender), listen())
    assert received == [2, 1, 4]


async def test_a_backlog_is_read_in_order_and_in_few_turns_of_the_loop(broker):
    payloads = [b"%d" % number for number in range(2000)] + [b"x" * 2**21]
    received, turns = [], 0

    async def keep_busy():
        nonlocal turns
        while len(received) < len(payloads):
            turns += 0 < len(received) < len(payloads) - 1
            await asyncio.sleep(0)

    async with connect(broker) as reader, connect(broker) as sender:
        await sender.publish("t", b"retained", qos=1, retain=True)
        await reader.subscribe("t", qos=1)
        asyncio.get_running_loop().remove_reader(reader._client.socket())  # Let it pile up.
        for payload in payloads:
            await sender.publish("t", payload)
        await first_of(Reader(lambda _, got: received.append(got), bool).run(reader), keep_busy())
    assert received == payloads
    assert turns < len(payloads) / 2


async def test_a_fault_in_handling_is_not_taken_for_a_lost_connection(broker):
    async with connect(broker) as client:
        reading = asyncio.create_task(Reader(lambda *_: 1 / 0, bool).run(client))
        await client.subscribe("t")
        await client.publish("t", b"")
        with pytest.raises(ZeroDivisionError):
            await reading


async def test_a_lost_connection_ends_the_reading(broker):
    async with connect(broker) as client:
        reading = asyncio.create_task(Reader(print, bool).run(client))
        await client.subscribe("t")
        broker.stop()
        with pytest.raises(aiomqtt.MqttError):
            await reading


@pytest.mark.parametrize(
    ("leader", "failed", "chosen"),
    [
        (None, "a", "b"),
        ("c", "a", "c"),
        ("not listed", "a", "b"),
        ("b", "ab", "c"),  # A stale hint does not hide a third controller.
        ("c", "abc", "c"),
        (None, "abc", "b"),
    ],
)
def test_a_client_turns_to_a_listed_controller_that_has_not_just_failed(leader, failed, chosen):
    connection = Connection(list("abc"), None, None, None, None, grpc_api=None)
    connection.turn_from("a", leader, set(failed))
    assert connection.current == chosen
