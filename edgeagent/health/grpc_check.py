"""Calls grpc.health.v1.Health/Check over plain HTTP/2, since a gRPC library is too large."""

import asyncio
import struct

from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import Int32Value, StringValue
from h2 import events
from h2.connection import H2Connection
from h2.exceptions import H2Error

_PREFIX = struct.Struct(">?I")
"""Whether a message is compressed, and its length."""
_SERVING = 1
_STATUSES = {0: "UNKNOWN", 2: "NOT_SERVING", 3: "SERVICE_UNKNOWN"}
_CODES = {b"5": "NOT_FOUND", b"12": "UNIMPLEMENTED", b"14": "UNAVAILABLE"}


async def ask(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    authority: str,
    service: str,
    max_bytes: int,
) -> str | None:
    """What is wrong with the service, or None if it is serving."""
    # The request and the response have one field each, and so the encoding of these wrappers.
    request = StringValue(value=service).SerializeToString()
    try:
        headers, body = await _call(reader, writer, authority, request, max_bytes)
        if (code := headers.get(b"grpc-status")) not in (b"0", None):
            name = _CODES.get(code, code[:8].decode(errors="replace"))
            return f"the gRPC health call ended with status {name}"
        if code is None or _PREFIX.unpack_from(body) != (False, len(body) - _PREFIX.size):
            return "the answer is not gRPC"
        status = Int32Value.FromString(body[_PREFIX.size :]).value
    except (H2Error, DecodeError, struct.error):
        return "the answer is not gRPC"
    return None if status == _SERVING else f"its gRPC health is {_STATUSES.get(status, status)}"


async def _call(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    authority: str,
    request: bytes,
    max_bytes: int,
) -> tuple[dict[bytes, bytes], bytes]:
    """The answer's headers and trailers, and its body."""
    connection = H2Connection()
    connection.initiate_connection()
    stream = connection.get_next_available_stream_id()
    opening = {
        ":method": "POST",
        ":scheme": "http",
        ":authority": authority,
        ":path": "/grpc.health.v1.Health/Check",
        "content-type": "application/grpc",
        "te": "trailers",
    }
    connection.send_headers(stream, list(opening.items()))
    connection.send_data(stream, _PREFIX.pack(False, len(request)) + request, end_stream=True)
    headers: dict[bytes, bytes] = {}
    body, left = b"", max_bytes
    while left > 0:
        writer.write(connection.data_to_send())
        if not (data := await reader.read(left)):
            raise ValueError("it hung up without a gRPC answer")
        left -= len(data)
        for event in connection.receive_data(data):
            if isinstance(event, events.ResponseReceived | events.TrailersReceived):
                headers |= dict(event.headers)
            elif isinstance(event, events.DataReceived):
                body += event.data
            elif isinstance(event, events.StreamEnded | events.StreamReset):
                return headers, body
    raise ValueError("the answer is too long")
