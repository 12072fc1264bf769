"""Turns a scenario into those who would make it up: a pool's config, agents and clients' calls."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from google.protobuf.message import Message

from controlplane.mechanisms.interface import Contents
from controlplane.mechanisms.registry import MECHANISMS, AnyMechanism
from controlplane.runtime.nodes.facts import MEASURED_FIELDS
from controlplane.scenario.types import Scenario
from edgeagent.config import AgentConfig
from edgemarket.internal.messages import to_message
from edgemarket.internal.schema import parse
from edgemarket.v1 import marketplace_pb2, network_pb2, offload_pb2
from edgemarket.v1.service_pb2 import Service

Call = tuple[Message, type[Message]]

_REPORTED = ("site", "labels")
_BATCH = 5000


@dataclass(frozen=True)
class StandIns:
    pool: str
    scenario: Scenario

    @property
    def mechanism(self) -> AnyMechanism:
        return MECHANISMS[self.scenario.mechanism]

    @cached_property
    def _apart(self) -> tuple[Scenario, Contents]:
        return self.mechanism.take_apart(self.scenario)

    @property
    def contents(self) -> Contents:
        return self._apart[1]

    def pool_config(self, **settings: object) -> dict[str, Any]:
        frame = self._apart[0].model_dump(mode="json", exclude_defaults=True)
        not_costs = (*MEASURED_FIELDS, *_REPORTED)
        return {
            "name": self.pool,
            "scenario": {name: value for name, value in frame.items() if value != []},
            "nodes": [_without(node.document(), *not_costs) for node in self.contents.nodes],
            **settings,
        }

    def agent_configs(self, broker: str, state_dir: Path) -> Iterator[AgentConfig]:
        for node in self.contents.nodes:
            fields = node.document()
            folder = hashlib.sha256(f"{self.pool}/{fields['id']}".encode()).hexdigest()[:16]
            config = {
                "version": 1,
                "pool": self.pool,
                "driver": "simulated",
                "simulated": {name: fields[name] for name in MEASURED_FIELDS if name in fields},
                "mqtt": {"broker": broker},
                "state_dir": state_dir / folder,
                # The embedded broker passes a few hundred messages a second.
                "report_s": min(600, max(5, len(self.contents.nodes) / 20)),
                **{name: fields[name] for name in ("id", *_REPORTED) if name in fields},
            }
            yield parse(AgentConfig, config)

    def calls(self) -> Iterator[Call]:
        for buyer in self.contents.buyers:
            document = buyer.model_dump(mode="json", exclude_defaults=True)
            yield put_call(self.mechanism.buyer_field, document)
            users = [u for u in self.contents.parts.get("users", ()) if u.owner == buyer.id]
            for start in range(0, len(users), _BATCH):
                batch = (user.document() for user in users[start : start + _BATCH])
                request = offload_pb2.PutUsersRequest(application=buyer.id)
                request.users.extend(offload_pb2.User(**_without(u, "application")) for u in batch)
                yield request, offload_pb2.PutUsersResponse


def put_call(buyer_field: str, document: Mapping[str, Any]) -> Call:
    """The call that submits an entry of a scenario's `services`, `requests` or `applications`."""
    if buyer_field == "requests":
        traffic = to_message(network_pb2.Traffic, document)
        return network_pb2.PutTrafficRequest(traffic=traffic), network_pb2.PutTrafficResponse
    if buyer_field == "applications":
        application = to_message(offload_pb2.Application, document)
        request = offload_pb2.PutApplicationRequest(application=application)
        return request, offload_pb2.PutApplicationResponse
    if "bid" in document:  # A private bidder's last bids belong to its stream.
        document = {**document, "bid": _without(document["bid"], "spend")}
    put = marketplace_pb2.PutServiceRequest(service=to_message(Service, document))
    return put, marketplace_pb2.PutServiceResponse


def _without(document: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in document.items() if name not in names}
