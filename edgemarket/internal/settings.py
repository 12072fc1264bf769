"""Settings that the controller's and the agent's config files share."""

import ipaddress
import ssl
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import AfterValidator, Field, ValidationInfo

from edgemarket.internal.files import read_as
from edgemarket.internal.schema import InputError, Model, Number, Text, parse


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        elif ":" in host or "/" in host:
            host = ""
        if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
            raise ValueError("should be HOST:PORT, such as 127.0.0.1:7411")
        return cls(host, int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("should be a path")
    folder = Path(info.context["source"]).parent if info.context else Path()
    return (folder / path.expanduser()).absolute()


def _readable(path: Path) -> Path:
    try:
        path.open("rb").close()
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror})") from None
    return path


HostPort = Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]
Seconds = Annotated[Number, Field(gt=0, le=1e6)]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""A relative path starts at the folder of the config file."""
ExistingFile = Annotated[ConfigPath, AfterValidator(_readable)]


class LogSettings(Model):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["json", "text"] = "json"


class ClientTls(Model):
    """Whom to trust (the system's authorities without `ca`), and a certificate to show."""

    ca: ExistingFile | None = None
    cert: ExistingFile | None = None
    key: ExistingFile | None = None

    def context(self, field: str) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password="")  # Never prompt.
        except ssl.SSLError as error:
            raise InputError.of(field, f"not a usable PEM certificate or key: {error}") from None
        return context


class MqttSettings(Model):
    broker: HostPort = "127.0.0.1:1883"
    username: Text | None = None
    password_file: ExistingFile | None = None
    tls: ClientTls | None = None
    max_backoff_s: Seconds = 15


M = TypeVar("M", bound=Model)


def read_config(model: type[M], path: Path) -> M:
    return read_as(path, lambda data, source: parse(model, data, source))


def read_secret(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        raise InputError.of("", f"cannot read: {cause}", str(path)) from None
