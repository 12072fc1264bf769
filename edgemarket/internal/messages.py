"""Protobuf messages to and from the plain data of scenario files, whose field names they share."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeVar

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from edgemarket.v1.service_pb2 import NodeList

M = TypeVar("M", bound=Message)


def to_document(message: Message) -> dict[str, Any]:
    """The fields that are set. Unlike the JSON mapping, this keeps numbers as numbers."""
    return {field.name: _plain(value) for field, value in message.ListFields()}


def to_message(kind: type[M], document: Mapping[str, Any]) -> M:
    """The reverse of `to_document`."""
    fields = dict(document)
    if eligible := fields.get("eligible_nodes"):
        fields["eligible_nodes"] = {site: NodeList(nodes=ids) for site, ids in eligible.items()}
    if expiry := fields.get("expire_time"):
        fields["expire_time"] = datetime.fromisoformat(expiry)
    return kind(**fields)


def _plain(value: Any) -> Any:
    if isinstance(value, float | int | str):
        return value
    if isinstance(value, NodeList):
        return list(value.nodes)
    if isinstance(value, Timestamp):
        try:
            return value.ToJsonString()
        except ValueError:  # Whoever checks the document refuses it by name.
            return "a time outside the years 1 to 9999"
    if isinstance(value, Message):
        return to_document(value)
    if isinstance(value, Mapping):
        return {key: _plain(value[key]) for key in sorted(value)}
    return [_plain(item) for item in value]
