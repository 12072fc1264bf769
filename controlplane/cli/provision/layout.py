"""What `init` was asked for, which later commands read back from the deployment's folder."""

import ipaddress
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from edgemarket.internal.schema import Id, InputError, Model, Version
from edgemarket.internal.settings import Address, HostPort, read_config

FILE = "deployment.json"
LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")


def _host(text: str) -> str:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        label = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
        if len(text) > 253 or not re.fullmatch(rf"({label}\.)*{label}", text, re.ASCII | re.I):
            raise ValueError("should be a host name or an IP address, without a port") from None
        return text.lower()
    if address.is_unspecified or "%" in text:
        raise ValueError("should be an address that others can connect to")
    return str(address)


def _listener(text: str) -> str:
    host, port = Address.parse(text)
    if port == 0:
        raise ValueError("should have a port above 0")
    if host not in ("0.0.0.0", "::"):
        _host(host)
    return text


Listener = Annotated[HostPort, AfterValidator(_listener)]


class Layout(Model):
    version: Version
    pool: Id
    hosts: tuple[Annotated[str, AfterValidator(_host)], ...]
    """The names under which other machines reach this one. Agents use the first."""
    grpc: Listener
    http: Listener
    mqtt: Listener
    client_certs: bool

    def certified_hosts(self) -> list[str]:
        listeners = (local(address).host for address in (self.grpc, self.http, self.mqtt))
        return _unique([*self.hosts, *listeners, *LOOPBACK_HOSTS])

    def public(self, listener: str) -> Address:
        near = local(listener)
        is_open = self.hosts and not Address.parse(listener).is_loopback
        return Address(self.hosts[0], near.port) if is_open else near

    def client_tls(self) -> dict[str, str]:
        """A `tls` block, for a folder that `Authority` has filled."""
        own = {"cert": "tls.crt", "key": "tls.key"} if self.client_certs else {}
        return {"ca": "ca.crt", **own}


def local(listener: str) -> Address:
    """Where a process on the same machine reaches a listener."""
    host, port = Address.parse(listener)
    return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)


def read_layout(folder: Path) -> Layout:
    if not (folder / FILE).is_file():
        raise InputError.of("", "is not a folder that `edgemarket init` made", str(folder))
    return read_config(Layout, folder / FILE)


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))
