"""What a service runs, as both the controller and the agent check it."""

import hashlib
import json
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from edgemarket.internal.schema import Integer, Model, Number

MAX_REPLICAS = 1000
"""An agent runs no more of one service. Beyond that, the controller gives each more vCPUs."""


class HealthCheck(Model):
    http_path: Annotated[str, Field(max_length=512, pattern=r"^(/[!-~]*)?$")] = ""
    grpc_service: Annotated[str, Field(max_length=256)] | None = None
    interval_s: Annotated[Number, Field(ge=0.1, le=600)] = 2
    timeout_s: Annotated[Number, Field(ge=0.1, le=60)] = 2
    failures: Annotated[Integer, Field(ge=1, le=100)] = 3
    start_timeout_s: Annotated[Number, Field(ge=1, le=3600)] = 120

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.http_path) == (self.grpc_service is not None):
            raise ValueError("needs either http_path or grpc_service")
        return self


class Workload(Model):
    image: Annotated[str, Field(max_length=512, pattern=r"^([A-Za-z0-9][\w.:/@-]*)?$")] = ""
    command: Annotated[str, Field(max_length=128)] = ""
    port: Annotated[Integer, Field(ge=0, le=65535)] = 0
    health: HealthCheck | None = None

    @cached_property
    def revision(self) -> str:
        """A short name that differs between versions."""
        text = json.dumps(self.model_dump(exclude_defaults=True), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:12]
