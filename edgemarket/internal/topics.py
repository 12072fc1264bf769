"""MQTT topic names. proto/edgemarket/v1/agent.proto describes the payloads."""

from typing import NamedTuple

REPORT = "report"
FAREWELL = "farewell"
DESIRED = "desired"


class Topic(NamedTuple):
    pool: str
    node: str
    kind: str

    @classmethod
    def parse(cls, text: str) -> "Topic | None":
        match text.split("/"):
            case ["edgemarket", "v1", "pools", pool, "nodes", node, kind]:
                return cls(pool, node, kind)
        return None

    def __str__(self) -> str:
        return f"edgemarket/v1/pools/{self.pool}/nodes/{self.node}/{self.kind}"
