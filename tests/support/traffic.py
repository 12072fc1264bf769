"""A steady stream of requests to one service, sent as the service guide says to."""

import contextlib
import http.client
import threading
import time
from collections import Counter

from edgemarket import CallError, Picker
from tests.support.waiting import until

ATTEMPTS = 25
"""Picks for one request, with no wait between them. Half may go to a replica that is down."""
SENDERS = 2
PAUSE_S = 0.03


class Traffic:
    """From the first endpoint until the end of the block, at which nothing may be unserved.

    There is no cloud, so a pick without an endpoint leaves its request unserved.
    """

    def __init__(self, controller, service, path="/", site="", timeout_s=30):
        self.answers = Counter()
        """How often each body was served."""
        self.errors = []
        """The address and the fault of each attempt that had to be repeated."""
        self.unserved = 0
        self.endpoints = set()
        """Every address that a placement has had."""
        self.placement = None
        self._path, self._site, self._timeout_s = path, site, timeout_s
        self._picker, self._ended = Picker(), threading.Event()
        self._client, self._service = controller.client(), service
        self._senders = [threading.Thread(target=self._send) for _ in range(SENDERS)]

    @property
    def nodes(self):
        """The address on each node that gets traffic."""
        splits = self.placement.traffic if self.placement else {}
        return {e.node: e.address for split in splits.values() for e in split.endpoints}

    def flows(self, requests=20):
        """Returns when that many more have been served."""
        goal = self.answers.total() + requests
        until(lambda: self.answers.total() >= goal or self.unserved)

    def __enter__(self):
        threading.Thread(target=self._watch, daemon=True).start()
        until(lambda: self.nodes)
        for sender in self._senders:
            sender.start()
        self.flows()
        return self

    def __exit__(self, failure, *_):
        try:
            if not failure:
                self.flows()
        finally:
            self._ended.set()
            for sender in self._senders:
                sender.join()
            self._client.close()
        if failure:
            print(self.placement)
        assert not self.unserved, (self.unserved, self.answers, self.errors[-5:])

    def _watch(self):
        try:
            for placement in self._client.watch_placement(self._service):
                self._picker.update(placement)
                self.placement = placement
                self.endpoints |= set(self.nodes.values())
        except (CallError, ValueError):
            if not self._ended.is_set():
                raise

    def _send(self):
        while not self._ended.is_set():
            if not self._request():
                self.unserved += 1
            time.sleep(PAUSE_S)

    def _request(self):
        for _ in range(ATTEMPTS):
            if not (address := self._picker.pick(self._site)):
                return False
            try:
                status, body = self._get(address)
            except (OSError, http.client.HTTPException) as error:
                status = repr(error)
            if status == 200:
                self.answers[body] += 1
                return True
            self.errors.append((address, status))
        return False

    def _get(self, address):
        with contextlib.closing(http.client.HTTPConnection(address, timeout=self._timeout_s)) as to:
            to.request("GET", self._path)
            response = to.getresponse()
            return response.status, response.read().decode()
