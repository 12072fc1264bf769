"""Files that hold one message of the API, such as a service, under a scenario's field names."""

from pathlib import Path
from typing import Annotated, Any, TypeVar

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp
from pydantic import Field, create_model

from edgemarket.internal.messages import to_message
from edgemarket.internal.schema import Integer, Model, Number, Time, Version
from edgemarket.internal.settings import read_config
from edgemarket.v1.service_pb2 import NodeList

M = TypeVar("M", bound=Message)

_SCALARS: dict[int, Any] = {
    FieldDescriptor.TYPE_DOUBLE: Number,
    FieldDescriptor.TYPE_STRING: str,
    FieldDescriptor.TYPE_BOOL: bool,
    FieldDescriptor.TYPE_INT32: Integer,
    FieldDescriptor.TYPE_UINT32: Annotated[Integer, Field(ge=0)],
}


def read_message(kind: type[M], path: Path) -> M:
    """Checks names and types. The controller checks the values. `version: 1` may be given."""
    model = _model(kind.DESCRIPTOR, version=(Version, 1))
    document = read_config(model, path).document()
    del document["version"]
    return to_message(kind, document)


def _model(descriptor: Any, **more: Any) -> type[Model]:
    fields: dict[str, Any] = {
        field.name: (_type(field) | None, None) for field in descriptor.fields
    }
    return create_model(descriptor.name, __base__=Model, **fields, **more)


def _type(field: Any) -> Any:
    inner = field.message_type
    if inner is NodeList.DESCRIPTOR:
        return list[str]
    if inner is Timestamp.DESCRIPTOR:
        return Time
    if inner and inner.GetOptions().map_entry:
        return dict[str, _type(inner.fields_by_name["value"])]  # type: ignore[misc]
    single = _model(inner) if inner else _SCALARS[field.type]
    return list[single] if field.is_repeated else single  # type: ignore[valid-type]
