"""Fetches images, and knows how much of the disk they take.

The controller counts each service's `size_gb` against the storage that the node reports, so the
space of its workloads' images has to be reported as if it were free. That goes for an image that
the agent fetched and no longer uses too, which it therefore deletes before it fetches another.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

from edgeagent.drivers.engine import Engine
from edgeagent.drivers.interface import DriverError
from edgeagent.stored import read_stored, write_stored

FILE_VERSION = 1
MEASURE_S = 30.0
_BETWEEN_RUNS_S = 120.0
"""An image still counts as used for this long after its last container, as in a crash loop."""
_CLEAN_UP_S = 5.0
"""The time that an engine gets to delete what a pull left behind."""


class ImageStore:
    def __init__(self, engine: Engine, state_dir: Path) -> None:
        self._engine = engine
        self._path = state_dir / "images.json"
        stored = read_stored(self._path, {"version": FILE_VERSION}, _from_document)
        self._fetched, self.size_gb = stored or ({}, 0.0)
        """The id of each image that the agent pulled, by name, and the space of all that count."""
        self._saved = stored
        self._in_use: set[str] = set()
        self._used_at: dict[str, float] = {}
        self._needed: Counter[str] = Counter()
        self._locks: dict[str, asyncio.Lock] = {}
        self._measured_at = self._pulled_at = -math.inf
        self._pulls = 0
        self._shares_disk: bool | None = None

    @property
    def is_fetching(self) -> bool:
        return bool(self._pulls) or self._measured_at < self._pulled_at + _CLEAN_UP_S

    @contextlib.asynccontextmanager
    async def holding(self, image: str) -> AsyncIterator[None]:
        """The engine has the image, and the agent does not delete it, until the block ends."""
        self._needed[image] += 1
        try:
            async with self._locks.setdefault(image, asyncio.Lock()):
                if await self._engine.image_id(image) is None:
                    await self._pull(image)
            yield
        finally:
            self._needed[image] -= 1
            if not self._needed[image]:
                del self._needed[image], self._locks[image]

    async def follow(self, image_ids: Iterable[str]) -> None:
        """Take note of the images that the node's containers have."""
        now, self._in_use = time.monotonic(), set(image_ids)
        is_news = not self._in_use <= self._used_at.keys()
        self._used_at = {i: at for i, at in self._used_at.items() if now - at < _BETWEEN_RUNS_S}
        self._used_at |= dict.fromkeys(self._in_use, now)
        after_pull = not self._pulls and self.is_fetching
        if is_news or after_pull or now - self._measured_at > MEASURE_S:
            with contextlib.suppress(DriverError):
                await self._measure()

    async def _pull(self, image: str) -> None:
        self._pulls += 1
        try:
            await self._delete_unused()
            await self._engine.pull(image)
            if image_id := await self._engine.image_id(image):
                self._fetched[image] = image_id
        finally:
            self._pulls, self._pulled_at = self._pulls - 1, time.monotonic()

    async def _delete_unused(self) -> None:
        for image, image_id in list(self._fetched.items()):
            # The engine refuses if anybody's container has the image.
            with contextlib.suppress(DriverError):
                is_unused = image_id not in self._in_use and image not in self._needed
                if is_unused and await self._engine.image_id(image) == image_id:
                    await self._engine.remove_image(image)
                    self._fetched.pop(image, None)

    async def _measure(self) -> None:
        began_at, known = time.monotonic(), set(self._fetched)
        if self._shares_disk is None:
            self._shares_disk = _is_same_disk(await self._engine.data_folder(), self._path.parent)
        sizes = await self._engine.image_sizes()
        self._fetched = {n: i for n, i in self._fetched.items() if i in sizes or n not in known}
        counted = {*self._fetched.values(), *self._used_at} if self._shares_disk else ()
        self.size_gb = sum(sizes.get(image_id, 0) for image_id in counted) / 1e9
        self._measured_at = began_at
        if (self._fetched, self.size_gb) != self._saved:
            fetched, size_gb = self._saved = dict(self._fetched), self.size_gb
            document = {"version": FILE_VERSION, "fetched": fetched, "size_gb": size_gb}
            await asyncio.to_thread(write_stored, self._path, document)


def _from_document(document: dict[str, Any]) -> tuple[dict[str, str], float]:
    return dict(document["fetched"]), float(document["size_gb"])


def _is_same_disk(engines: Path | None, own: Path) -> bool:
    """An agent that cannot see the engine's folder, as from a container, takes it to be so."""
    try:
        return engines is None or engines.stat().st_dev == own.stat().st_dev
    except OSError:
        return True
