"""The one table from the controller's errors to gRPC statuses."""

import logging
from dataclasses import dataclass

import grpc
from google.rpc import error_details_pb2, status_pb2

from controlplane.api.auth import UnauthenticatedError
from controlplane.runtime import errors
from controlplane.store.errors import StoreError
from edgemarket.internal.channels import LEADER_METADATA
from edgemarket.internal.schema import InputError

log = logging.getLogger(__name__)

_CODES: dict[type[Exception], grpc.StatusCode] = {
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    UnauthenticatedError: grpc.StatusCode.UNAUTHENTICATED,
    errors.DeniedError: grpc.StatusCode.PERMISSION_DENIED,
    errors.NotFoundError: grpc.StatusCode.NOT_FOUND,
    errors.NotNowError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.OverLimitError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.PlanningError: grpc.StatusCode.ABORTED,
    errors.StandbyError: grpc.StatusCode.UNAVAILABLE,
    StoreError: grpc.StatusCode.UNAVAILABLE,
}
# A status travels in trailers, and clients drop trailers of more than 8 KiB.
_MESSAGE_BYTES = 800
_DETAILS_BYTES = 2500


@dataclass(frozen=True)
class Status:
    code: grpc.StatusCode
    message: str
    trailers: tuple[tuple[str, str | bytes], ...] = ()


def status_of(error: Exception) -> Status:
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    if code is None:
        log.error("a call failed unexpectedly", exc_info=error)
        return Status(grpc.StatusCode.INTERNAL, "an internal error; see the controller's log")
    message = _cut(str(error), _MESSAGE_BYTES)
    if isinstance(error, InputError):
        status = status_pb2.Status(code=code.value[0], message=message)
        status.details.add().Pack(_bad_request(error))
        return Status(code, message, (("grpc-status-details-bin", status.SerializeToString()),))
    if isinstance(error, errors.StandbyError) and error.leader:
        return Status(code, message, ((LEADER_METADATA, error.leader),))
    return Status(code, message)


def _bad_request(error: InputError) -> error_details_pb2.BadRequest:
    details = error_details_pb2.BadRequest()
    for violation in error.violations:
        if details.ByteSize() > _DETAILS_BYTES:
            break
        field, description = _cut(violation.field, 300), _cut(violation.message, 300)
        details.field_violations.add(field=field, description=description)
    return details


def _cut(text: str, size: int) -> str:
    encoded = text.encode(errors="replace")
    return text if len(encoded) <= size else encoded[:size].decode(errors="ignore") + "..."
