"""Programs that measure from a process of their own, so that the generator's pauses stay out."""

import asyncio
import contextlib
import json
import signal
import sys
import time

import aiomqtt

from edgemarket import AsyncClient
from edgemarket.internal import topics
from edgemarket.internal.settings import Address
from edgemarket.v1.agent_pb2 import Report

READS_PER_S = 100


async def subscribe(broker):
    """The baseline: parse each report. SIGUSR1 prints how many there have been."""
    count = 0
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, lambda: print(count, flush=True))
    async with aiomqtt.Client(*Address.parse(broker)) as client:
        await client.subscribe(str(topics.Topic("+", "+", topics.REPORT)), qos=1)
        print(count, flush=True)
        async for message in client.messages:
            Report.FromString(message.payload)
            count += 1


async def read(server, pool):
    """Read prices at a steady rate until SIGINT, then print each call's milliseconds.

    Calls start on time whether or not earlier ones have ended, so a stall counts for each.
    """
    times_ms, stop = [], asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGINT, stop.set)

    async def timed():
        started = time.monotonic()
        await client.get_prices()
        times_ms.append(1000 * (time.monotonic() - started))

    async with AsyncClient(server, pool=pool) as client, asyncio.TaskGroup() as calls:
        await client.get_prices()
        print(0, flush=True)
        while not stop.is_set():
            calls.create_task(timed())
            await asyncio.sleep(1 / READS_PER_S)
    print(json.dumps(times_ms), flush=True)


class Probe:
    def __init__(self, process):
        self.process = process

    @classmethod
    @contextlib.asynccontextmanager
    async def running(cls, program, *arguments):
        command = (sys.executable, "-m", __name__, program.__name__, *arguments)
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(*command, stdout=pipe, limit=2**26)
        try:
            await process.stdout.readline()
            yield cls(process)
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()

    async def ask(self, number):
        self.process.send_signal(number)
        return json.loads(await self.process.stdout.readline())


if __name__ == "__main__":
    asyncio.run({"subscribe": subscribe, "read": read}[sys.argv[1]](*sys.argv[2:]))
